//! The parser, both caches, the OpenFlow classifier and the codec, each by itself.

mod caches;
mod classifier;
mod codec;
mod parser;

criterion::criterion_group!(parts, parser::parse, caches::forward, classifier::classify, codec::code);
criterion::criterion_main!(parts);
