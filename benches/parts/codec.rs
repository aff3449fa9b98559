//! One flow between text, the model and the wire.

use std::hint::black_box;

use criterion::Criterion;
use openflow::{FlowMod, FlowModCommand, Names, Protocol, Reader, Style, Version, Writer};

const FLOW: &str = "table=1,priority=7,tcp,nw_dst=10.1.2.3,tp_dst=80,actions=mod_dl_dst:02:00:00:00:00:07,output:3";

pub fn parsed(text: &str) -> FlowMod {
    FlowMod::parse(text, Some(FlowModCommand::Add), Names::none()).expect("a sound flow").0
}

pub fn code(criterion: &mut Criterion) {
    let (flow, protocol) = (parsed(FLOW), Protocol::standard(Version::Of13));
    let (mut writer, mut text) = (Writer::new(), String::new());
    let mut group = criterion.benchmark_group("codec");
    group.bench_function("parse", |bencher| bencher.iter(|| parsed(black_box(FLOW))));
    group.bench_function("encode", |bencher| {
        bencher.iter(|| {
            writer.truncate(0);
            flow.encode(&mut writer, protocol);
        });
    });
    writer.truncate(0);
    flow.encode(&mut writer, protocol);
    group.bench_function("decode", |bencher| {
        bencher.iter(|| {
            FlowMod::decode(&mut Reader::new(black_box(writer.as_slice())), protocol).expect("a sound message")
        });
    });
    group.bench_function("print", |bencher| {
        bencher.iter(|| {
            text.clear();
            flow.print(&mut text, Style::default(), protocol, 1);
        });
    });
}
