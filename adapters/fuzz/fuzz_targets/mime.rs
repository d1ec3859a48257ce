//! Media types, multiparts, transfer encodings and charsets. The input is one attachment, with its headers.
#![no_main]

use mmbridge_adapters::{Adapter, Entity, ParlayX};
use mmbridge_core::{MediaType, Part, Request};

const HEAD: &str = "--outer\r\n\r\n<Envelope><Body><sendMessage><addresses>tel:+447700900123</addresses>\
                    </sendMessage></Body></Envelope>\r\n--outer\r\n";

fn leaves(request: &Request) -> Vec<(&str, Option<&[u8]>)> {
    let leaves = Part::leaves(&request.message().expect("a submit").content);
    leaves.map(|leaf| (leaf.content_type.essence(), leaf.bytes().map(|data| &data[..]))).collect()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let media_type = MediaType::parse(&String::from_utf8_lossy(&data[..data.len().min(256)]));
    assert_eq!(MediaType::parse(&media_type.to_string()), media_type);

    let adapter = ParlayX::default();
    let body = [HEAD.as_bytes(), data, b"\r\n--outer--\r\n"].concat();
    let incoming = adapter.read_trusted(&Entity::new("multipart/related; boundary=outer", body));
    mmbridge_fuzz::answer(&adapter, &*incoming.reply, &incoming.request);
    let Ok(request) = incoming.request else { return };
    mmbridge_fuzz::relay(&request, data.len());

    let written = adapter.write_request(&request, &mmbridge_fuzz::context()).expect("a submit that it has read");
    if let Ok(again) = adapter.read_trusted(&written.payload.to_entity()).request {
        assert_eq!(leaves(&again), leaves(&request));
    }
});
