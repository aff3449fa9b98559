//! Numbered frames, to show that something loses, doubles and reorders none.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, SystemTime};

use crate::{Host, RawSocket, TEST_ETHERTYPE, hex, wait_for};

/// The most frames that are on their way at once. They fit any ring, so a slow machine loses none.
const WINDOW: u32 = 200;

/// About 2,000 frames a second from one interface to a host.
pub struct Stream {
    sender: RawSocket,
    receiver: RawSocket,
    header: Vec<u8>,
}

impl Stream {
    /// The frames have the address of host `source`.
    pub fn new(sender: RawSocket, source: u8, receiver: &Host) -> Self {
        let header = [hex(&format!("{} 0200000000{source:02x}", receiver.mac)), TEST_ETHERTYPE.to_vec()].concat();
        Self { sender, receiver: receiver.tap(), header }
    }

    /// Some are too long for a ring's slot.
    fn frame(&self, number: u32) -> Vec<u8> {
        let padding = vec![0; if number.is_multiple_of(7) { 1300 } else { 42 }];
        [&self.header[..], &number.to_be_bytes(), &padding].concat()
    }

    /// Each frame must arrive, once and in order. Gives their number, and the longest that one took.
    fn run(&self, stop: &AtomicBool) -> (u32, Duration) {
        let (sent, arrived, done) = (AtomicU32::new(0), AtomicU32::new(0), AtomicBool::new(false));
        let (departures, departed) = std::sync::mpsc::channel();
        let (arrived, done) = (&arrived, &done);
        self.receiver.last_arrival();
        let listen = move || {
            let mut delay = Duration::ZERO;
            while !done.load(Relaxed) {
                let frame = self.receiver.receive(Duration::from_millis(50));
                if let Some(frame) = frame.filter(|frame| frame.starts_with(&self.header)) {
                    let due = arrived.load(Relaxed);
                    assert!(frame == self.frame(due), "{:02x?} came in place of frame {due:#x}", &frame[..18]);
                    arrived.store(due + 1, Relaxed);
                    let times = self.receiver.last_arrival().zip(departed.recv().ok());
                    delay =
                        delay.max(times.and_then(|(end, start)| end.duration_since(start).ok()).unwrap_or_default());
                }
            }
            delay
        };
        let delay = thread::scope(|scope| {
            let (listener, finisher) = (scope.spawn(listen), SetOnDrop(done));
            while !stop.load(Relaxed) && !listener.is_finished() {
                for _ in 0..10.min(WINDOW + arrived.load(Relaxed) - sent.load(Relaxed)) {
                    self.sender.send(&self.frame(sent.fetch_add(1, Relaxed)));
                    // Nobody listens once a frame has been wrong.
                    let _ = departures.send(SystemTime::now());
                }
                thread::sleep(Duration::from_millis(5));
            }
            wait_for("the last frame", || arrived.load(Relaxed) == sent.load(Relaxed) || listener.is_finished());
            drop(finisher);
            listener.join().expect("every frame in its place")
        });
        (sent.into_inner(), delay)
    }
}

/// Stops a test's other threads, even if it fails.
pub struct SetOnDrop<'a>(pub &'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Gives the number of frames that passed during `work`, and the longest that any took to arrive.
pub fn under_traffic(streams: &[Stream], work: impl FnOnce()) -> (u32, Duration) {
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let threads: Vec<_> = streams.iter().map(|stream| scope.spawn(|| stream.run(&stop))).collect();
        let stopper = SetOnDrop(&stop);
        work();
        drop(stopper);
        let outcomes = threads.into_iter().map(|thread| thread.join().expect("a whole stream"));
        outcomes.fold((0, Duration::ZERO), |all, each| (all.0 + each.0, all.1.max(each.1)))
    })
}
