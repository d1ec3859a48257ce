//! Captured files: HTTP framing, headers, encodings, XML and the SOAP envelope.
#![no_main]

use mmbridge_adapters::{Adapter, Entity, Mm7, Outline, ParlayX, Smap};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Ok(outline) = Entity::from_capture(data.to_vec()).and_then(|entity| Outline::of(&entity)) else { return };
    let adapters: [&dyn Adapter; 3] = [&Mm7::default(), &Smap::default(), &ParlayX::default()];
    if let Some(adapter) = adapters.into_iter().find(|adapter| adapter.recognises(&outline)) {
        mmbridge_fuzz::exchange(adapter, data);
    }
});
