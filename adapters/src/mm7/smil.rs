//! A presentation for carriers that refuse content without one.

use std::borrow::Cow;
use std::collections::BTreeSet;

use mmbridge_core::{Body, MediaType, Part};

use crate::ledger::Ledger;
use crate::wire::xml::Writer;

/// The leaves of `content` in a `multipart/related` under a SMIL that shows them in order, a text with each picture.
pub fn present(content: &[Part], ledger: &mut Ledger) -> Part {
    let mut xml = Writer::fragment();
    xml.open("smil").open("head").open("layout").open("root-layout").close();
    for (region, top, height) in [("Image", "0%", "70%"), ("Text", "70%", "30%")] {
        xml.open("region").attribute("id", region).attribute("top", top).attribute("left", "0%");
        xml.attribute("width", "100%").attribute("height", height).attribute("fit", "meet").close();
    }
    xml.close().close().open("body");

    let mut smil = Part::text("");
    smil.id = Some("presentation@mmbridge".into());
    let mut ids: BTreeSet<_> = smil.id.iter().cloned().collect();
    let mut parts = vec![smil];
    let mut on_slide = Vec::new();
    for leaf in Part::leaves(content).filter(|leaf| leaf.bytes().is_some()) {
        let mut leaf = Cow::Borrowed(leaf);
        let source = ledger.reference(&mut leaf, &ids);
        ids.extend(leaf.id.clone());
        let (element, region) = match leaf.content_type.essence().split('/').next() {
            _ if leaf.is_text() => ("text", Some("Text")),
            Some("image") => ("img", Some("Image")),
            Some("video") => ("video", Some("Image")),
            Some("audio") => ("audio", None),
            _ => ("ref", None),
        };
        if on_slide.contains(&region) {
            xml.close();
            on_slide.clear();
        }
        if on_slide.is_empty() {
            xml.open("par").attribute("dur", "8000ms");
        }
        on_slide.push(region);
        xml.open(element).attribute("src", &source).optional_attribute("region", region).close();
        parts.push(leaf.into_owned());
    }
    parts[0].content_type = MediaType::parse("application/smil; charset=utf-8");
    parts[0].body = Body::Data(xml.finish().into());
    Part::new(
        MediaType::parse(r#"multipart/related; type="application/smil"; start="<presentation@mmbridge>""#),
        Body::Parts(parts),
    )
}
