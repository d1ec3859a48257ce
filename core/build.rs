//! Writes the table of `src/numbering/plan.rs` from the numbering plans of the `phonenumber` crate.
//!
//! That crate parses thousands of regular expressions when it is first used, and the bridge needs only a few facts of
//! each calling code. Taking them here spares each process that time and memory.

use std::error::Error;
use std::fmt::Write;
use std::path::Path;

use phonenumber::metadata::{DATABASE, Descriptor, Metadata};
use regex_lite::Regex;

/// A bit for each length that a number of these kinds can have.
fn lengths(kinds: &[&Descriptor]) -> u32 {
    kinds.iter().flat_map(|kind| kind.possible_length()).fold(0, |bits, length| bits | 1 << length)
}

/// Whether some number of this kind starts with these digits.
fn can_start_with(kind: &Descriptor, start: &str) -> Result<bool, regex_lite::Error> {
    let pattern: String = kind.national_number().as_str().split_whitespace().collect();
    let pattern = Regex::new(&format!("^(?:{pattern})$"))?;
    let has_length =
        |length: usize| (0..100).any(|next| pattern.is_match(&format!("{:5<length$}", format!("{start}{next:02}"))));
    Ok(kind.possible_length().iter().any(|length| has_length(usize::from(*length))))
}

/// The digits that are dialled before a foreign number. Where each operator has its own, there are none.
fn international_prefix(region: &Metadata) -> String {
    let pattern = region.international_prefix().map_or("", |pattern| pattern.as_str());
    let prefix = region.preferred_international_prefix().unwrap_or(pattern).replace('~', "");
    if prefix.bytes().all(|byte| byte.is_ascii_digit()) { prefix } else { String::new() }
}

/// The plan of the regions that share a calling code, as Rust.
fn plan(code: u16, regions: &[&Metadata]) -> Result<String, regex_lite::Error> {
    let main = regions.iter().find(|region| region.is_main_country_for_code()).unwrap_or(&regions[0]);
    let mobile: Vec<_> = regions.iter().filter_map(|region| region.descriptors().mobile()).collect();
    let fixed: Vec<_> = regions.iter().filter_map(|region| region.descriptors().fixed_line()).collect();
    let subscribers = [&mobile[..], &fixed].concat();
    let mut mobiles_start_like_code = false;
    for kind in &mobile {
        mobiles_start_like_code |= can_start_with(kind, &code.to_string())?;
    }
    // A code that is no country's, such as 800, has no trunk zero to drop.
    let keeps_leading_zero =
        fixed.is_empty() || subscribers.iter().filter_map(|kind| kind.example()).any(|number| number.starts_with('0'));
    Ok(format!(
        "Plan {{ code: \"{code}\", lengths: {}, mobile_lengths: {}, trunk_prefix: {:?}, international_prefix: {:?}, \
         keeps_leading_zero: {keeps_leading_zero}, mobiles_start_like_code: {mobiles_start_like_code} }}",
        lengths(&subscribers),
        lengths(&mobile),
        main.national_prefix().unwrap_or_default(),
        international_prefix(main),
    ))
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=build.rs");
    let mut table = String::from("[\n");
    for code in 0..1000 {
        match DATABASE.by_code(&code) {
            Some(regions) => writeln!(table, "Some(&{}),", plan(code, &regions)?)?,
            None => writeln!(table, "None,")?,
        }
    }
    std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("plans.rs"), table + "]")?;
    Ok(())
}
