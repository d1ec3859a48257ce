//! Content under a presentation: its own, or one that is made for carriers that refuse content without.

use std::borrow::Cow;
use std::collections::BTreeSet;

use mmbridge_core::{Body, MediaType, Part};

use crate::ledger::Ledger;
use crate::wire::xml::Writer;

/// The id of a presentation that has none of its own.
const ID: &str = "presentation@mmbridge";

/// Parts that lie side by side as a `multipart/related`, whose root is the presentation at this index.
pub fn relate(content: &[Part], root: usize) -> Part {
    let mut parts = content.to_vec();
    // With no `start`, the root is the first part (RFC 2387, 3.2).
    if root > 0 {
        parts[root].id.get_or_insert_with(|| ID.into());
    }
    let mut related = MediaType::parse("multipart/related").with("type", "application/smil");
    if let Some(id) = &parts[root].id {
        related = related.with("start", &format!("<{id}>"));
    }
    Part::new(related, Body::Parts(parts))
}

/// A part on a slide.
struct Item {
    element: &'static str,
    region: Option<&'static str>,
    source: String,
}

impl Item {
    fn of(part: &Part, source: String) -> Self {
        let (element, region) = match part.content_type.essence().split('/').next() {
            _ if part.is_text() => ("text", Some("Text")),
            Some("image") => ("img", Some("Image")),
            Some("video") => ("video", Some("Image")),
            Some("audio") => ("audio", None),
            _ => ("ref", None),
        };
        Self { element, region, source }
    }

    /// Whether it has a length of its own.
    fn plays(&self) -> bool {
        matches!(self.element, "audio" | "video")
    }

    fn clashes_with(&self, other: &Self) -> bool {
        self.region == other.region || (self.plays() && other.plays())
    }
}

fn markup(slides: &[Vec<Item>]) -> String {
    let mut xml = Writer::fragment();
    xml.open("smil").open("head").open("layout").open("root-layout").close();
    for (region, top, height) in [("Image", "0%", "70%"), ("Text", "70%", "30%")] {
        xml.open("region").attribute("id", region).attribute("top", top).attribute("left", "0%");
        xml.attribute("width", "100%").attribute("height", height).attribute("fit", "meet").close();
    }
    xml.close().close().open("body");
    for slide in slides {
        // A slide with no duration lasts as long as its sound or video.
        xml.open("par").optional_attribute("dur", (!slide.iter().any(Item::plays)).then_some("8000ms"));
        for item in slide {
            xml.open(item.element).attribute("src", &item.source).optional_attribute("region", item.region).close();
        }
        xml.close();
    }
    xml.finish()
}

/// The leaves of `content` in a `multipart/related` under a SMIL that shows them in order, a text with each picture.
pub fn present(content: &[Part], ledger: &mut Ledger) -> Part {
    let mut parts = Vec::new();
    let mut ids = BTreeSet::from([ID.to_owned()]);
    let mut slides: Vec<Vec<Item>> = Vec::new();
    for leaf in Part::leaves(content).filter(|leaf| leaf.bytes().is_some()) {
        let mut leaf = Cow::Borrowed(leaf);
        let source = ledger.reference(&mut leaf, &ids);
        let item = Item::of(&leaf, source);
        match slides.last_mut().filter(|slide| !slide.iter().any(|other| other.clashes_with(&item))) {
            Some(slide) => slide.push(item),
            None => slides.push(vec![item]),
        }
        ids.extend(leaf.id.clone());
        parts.push(leaf.into_owned());
    }
    let mut presentation = Part::data("application/smil; charset=utf-8", markup(&slides));
    presentation.id = Some(ID.into());
    parts.insert(0, presentation);
    relate(&parts, 0)
}
