//! Parlay X requests and answers, and the credentials in SOAP headers.
#![no_main]

use mmbridge_adapters::{Adapter, ParlayX, Secret};
use mmbridge_core::{BareNumbers, Numbering};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let adapter = ParlayX::default();
    mmbridge_fuzz::exchange(&adapter, data);

    let mut numbering = Numbering::default();
    (numbering.country, numbering.bare) = (Some([1, 7, 36, 39, 44][data.len() % 5]), Some(BareNumbers::National));
    let mut calls = 0;
    adapter.read_request(&mmbridge_fuzz::entity(data), &mut |credentials| {
        calls += 1;
        if let Some(credentials) = credentials {
            credentials.single_use();
            // XML cannot hold this password.
            assert!(!credentials.prove(&Secret::new("\0")));
        }
        Ok(numbering)
    });
    assert_eq!(calls, 1);
});
