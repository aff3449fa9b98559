use std::time::Instant;

use bridging::mac_table::{Learned, MacTable, Station, TableFull};

use crate::{mac, ms, vlan};

fn station(number: u64) -> Station {
    Station { vlan: vlan(0), address: mac(number) }
}

fn table(capacity: usize) -> MacTable<u8> {
    let mut table = MacTable::default();
    table.configure(ms(15_000), capacity);
    table
}

#[test]
fn a_station_is_learned_and_follows_its_moves() {
    let (mut table, now) = (table(10), Instant::now());
    assert_eq!(table.learn(station(1), 1, now), Learned::New { evicted: None });
    assert_eq!(table.learn(station(1), 1, now), Learned::Nothing);
    assert_eq!(table.learn(station(1), 2, now), Learned::Moved);
    assert_eq!(table.get(station(1)).unwrap().port, 2);
    assert!(table.get(Station { vlan: vlan(5), ..station(1) }).is_none());
    assert_eq!(table.flush(Some(1)), []);
    assert_eq!(table.flush(Some(2)), [station(1)]);
}

#[test]
fn only_traffic_on_the_right_port_keeps_a_station() {
    let (mut table, start) = (table(10), Instant::now());
    table.learn(station(1), 1, start);
    table.learn(station(2), 1, start);
    table.refresh(station(1), 1, start + ms(10_000));
    table.refresh(station(2), 2, start + ms(10_000));
    assert_eq!(table.expire(start + ms(14_999)), []);
    assert_eq!(table.expire(start + ms(15_000)), [station(2)]);
    assert_eq!(table.next_deadline(), Some(start + ms(25_000)));
}

#[test]
fn a_flood_of_addresses_evicts_only_its_own_port() {
    let (mut table, start) = (table(10), Instant::now());
    for number in 0..4 {
        table.learn(station(number), 1, start);
    }
    for number in 100..1100 {
        table.learn(station(number), 2, start + ms(number));
    }
    assert!((0..4).chain(1094..1100).all(|number| table.get(station(number)).is_some()));
    assert_eq!(table.learn(station(5), 3, start + ms(2000)), Learned::New { evicted: Some(station(1094)) });
    assert_eq!((table.dynamic_count(), table.counters.evicted), (10, 995));
}

#[test]
fn static_entries_never_move_age_or_give_way() {
    let (mut table, now) = (table(2), Instant::now());
    table.learn(station(3), 1, now);
    assert_eq!(table.add_static(station(1), 1), Ok(None));
    assert_eq!(table.add_static(station(2), 2), Ok(Some(station(3))));
    assert_eq!(table.add_static(station(4), 2), Err(TableFull));
    assert_eq!(table.learn(station(1), 2, now), Learned::Nothing);
    assert_eq!(table.learn(station(3), 2, now), Learned::Nothing);
    assert_eq!((table.flush(None), table.next_deadline()), (vec![], None));
    assert_eq!(table.remove_port(1), [station(1)]);
}

#[test]
fn a_table_that_the_memory_budget_refuses_is_full_and_gives_the_memory_back() {
    static BUDGET: resources::Budget = resources::Budget::new(1 << 20);
    let (mut table, now) = (MacTable::within(&BUDGET), Instant::now());
    let station = |number: u16| {
        let [high, low] = number.to_be_bytes();
        Station { vlan: packet::VlanId::new(1).unwrap(), address: packet::MacAddr([2, 0, 0, 0, high, low]) }
    };
    table.learn(station(0), 1, now);
    (1..8000).for_each(|number| _ = table.learn(station(number), 2, now));
    assert!((1000..4000).contains(&table.dynamic_count()), "{}", table.dynamic_count());
    assert!(table.get(station(0)).is_some() && table.get(station(7999)).is_some());
    table.flush(None);
    assert_eq!(BUDGET.held(resources::Purpose::Stations), 0);
}
