//! MIME, exact to the byte: a relay must neither repair nor transcode content.

mod file_name;
mod headers;
mod read;
mod sniff;
mod write;

pub use file_name::{file_name, readable};
pub use headers::Headers;
use percent_encoding::percent_decode_str;
pub use read::{Split, split};
pub use sniff::{correct_declared_type, judge_file, judge_type};
pub use write::{TransferEncoding, related};

/// The Content-ID that a `cid:` URL names (RFC 2392), in the spellings that peers use.
pub fn content_id(url: &str) -> Option<String> {
    let (scheme, id) = url.trim().split_once(':')?;
    let id = percent_decode_str(id.trim_start_matches("//").trim()).decode_utf8_lossy();
    scheme.eq_ignore_ascii_case("cid").then(|| without_brackets(&id).to_owned())
}

/// Whether an id can stand in a `cid:` URL as it is. Not every peer undoes percent-encoding.
pub fn is_plain_id(id: &str) -> bool {
    !id.is_empty()
        && !id.starts_with("//")
        && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._~@!$'*+=/".contains(&b))
}

fn without_brackets(id: &str) -> &str {
    id.trim().trim_start_matches('<').trim_end_matches('>').trim()
}
