//! Translation as a library call: read Parlay X, write MM7.

use std::hint::black_box;
use std::time::Instant;

use mmbridge_adapters::{Adapter, Context, Entity, Mm7, ParlayX};

use crate::requests;
use crate::table::Table;

/// The seconds for one message.
fn time(size: usize, attachment: usize, times: u32) -> anyhow::Result<f64> {
    let (content_type, body) = requests::body("parlayx", size, attachment, None);
    let entity = Entity::new(content_type, body);
    let from = ParlayX::default();
    let to = Mm7::default();
    let started = Instant::now();
    for _ in 0..times {
        black_box(to.write_request(&from.read_trusted(black_box(&entity)).request?, &Context::new("1", 1))?);
    }
    Ok(started.elapsed().as_secs_f64() / f64::from(times))
}

pub fn run(table: &mut Table) -> anyhow::Result<()> {
    const ATTACHMENT: usize = 1 << 20;
    table.add("Translating 2 KB", "us", time(2048, 0, 50_000)? * 1e6, None);
    table.add("Translating an attachment of 1 MB", "GB/s", ATTACHMENT as f64 / time(0, ATTACHMENT, 1000)? / 1e9, None);
    Ok(())
}
