//! The order in which a SMIL presentation shows a message's parts.

use std::sync::LazyLock;

use regex_lite::Regex;

use crate::Part;

/// A comment, or the value of a `src` attribute. Handsets write SMIL that is not well-formed, so it is not parsed.
static SOURCE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(?is)<!--.*?-->|\ssrc\s*=\s*(?:"([^"]*)"|'([^']*)')"#).expect("the pattern is sound")
});

/// The most references that are followed. No handset shows so many slides.
const MAX_SOURCES: usize = 1000;

/// A name as it is compared: a SMIL may escape it, add `cid:`, or change its letter case.
fn plain(name: &str) -> String {
    let name = percent_encoding::percent_decode_str(name.trim()).decode_utf8_lossy().to_lowercase();
    let name = name.replace("&amp;", "&").replace("&lt;", "<").replace("&gt;", ">");
    name.trim_start_matches("cid:").trim_start_matches("./").trim_matches(['<', '>', '"']).into()
}

/// The names by which a presentation may refer to a part.
fn names(part: &Part) -> Vec<String> {
    let all = [part.id.as_deref(), part.location.as_deref(), part.content_type.parameter("name")];
    all.into_iter().flatten().map(plain).collect()
}

impl Part {
    /// The [leaves](Self::leaves), each with its number among them, in the order in which they are shown. Those that no
    /// presentation names come last, in their own order.
    pub fn in_slide_order(parts: &[Self]) -> Vec<(usize, &Self)> {
        let mut leaves: Vec<_> = Self::leaves(parts).enumerate().collect();
        let Some((_, presentation)) = leaves.iter().find(|(_, leaf)| leaf.is_presentation()) else { return leaves };
        let markup = presentation.decode().0;
        let found = SOURCE.captures_iter(&markup).filter_map(|found| found.get(1).or(found.get(2)));
        let sources: Vec<_> = found.take(MAX_SOURCES).map(|source| plain(source.as_str())).collect();
        leaves.sort_by_cached_key(|(_, leaf)| {
            let names = names(leaf);
            sources.iter().position(|source| names.contains(source)).unwrap_or(usize::MAX)
        });
        leaves
    }

    /// The plain text parts, in the order in which they are shown.
    pub fn texts(parts: &[Self]) -> impl Iterator<Item = &Self> {
        let mut texts = Self::leaves(parts).filter(|leaf| leaf.is_text());
        let (only, several) = match (texts.next(), texts.next()) {
            (only, None) => (only, Vec::new()),
            _ => (None, Self::in_slide_order(parts)),
        };
        only.into_iter().chain(several.into_iter().map(|(_, leaf)| leaf).filter(|leaf| leaf.is_text()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn texts_follow_the_slides_however_the_presentation_names_them() {
        let smil = r#"<smil><!-- <text src="c.txt"/> --><par><text region="t" SRC='cid:A%40x'/></par>
            <par><text src="my%20b.txt"></par><par><text src = "C.TXT"/></par></smil>"#;
        let mut parts = ["unnamed", "third", "second", "first"].map(Part::text).to_vec();
        parts[1].content_type = parts[1].content_type.clone().with("name", "c.txt");
        parts[2].location = Some("my b.txt".into());
        parts[3].id = Some("a@x".into());
        let order = |parts: &[Part]| Part::texts(parts).map(|text| text.decode().0).collect::<Vec<_>>().join(" ");
        assert_eq!(order(&parts), "unnamed third second first");
        parts.push(Part::data("application/smil", smil));
        assert_eq!(order(&parts), "first second third unnamed");
    }
}
