//! Base64 as MIME and XML Schema have it: with white space, and padding that may be missing.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurposeConfig};

const CONFIG: GeneralPurposeConfig = GeneralPurposeConfig::new()
    .with_decode_padding_mode(DecodePaddingMode::Indifferent)
    .with_decode_allow_trailing_bits(true);

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
static ENGINE: LazyLock<base64::engine::Simd> = LazyLock::new(|| base64::engine::Simd::standard(CONFIG));
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
static ENGINE: LazyLock<base64::engine::GeneralPurpose> =
    LazyLock::new(|| base64::engine::GeneralPurpose::new(&base64::alphabet::STANDARD, CONFIG));

pub fn decode(text: &[u8]) -> Option<Vec<u8>> {
    let mut bare = Vec::with_capacity(text.len());
    let mut start = 0;
    for end in memchr::memchr_iter(b'\n', text).chain([text.len()]) {
        bare.extend_from_slice(text[start..end].trim_ascii());
        start = end;
    }
    ENGINE.decode(&bare).ok().or_else(|| {
        bare.retain(|b| !b.is_ascii_whitespace());
        ENGINE.decode(&bare).ok()
    })
}

/// Decodes a MIME part, in which characters outside the alphabet are ignored (RFC 2045, 6.8) and blocks may follow one
/// another. If there are many such characters, it is no base64 at all.
pub fn decode_part(text: &[u8]) -> Option<Vec<u8>> {
    if let Some(data) = decode(text) {
        return Some(data);
    }
    let is_digit = |b: &u8| b.is_ascii_alphanumeric() || matches!(b, b'+' | b'/');
    let strays = text.iter().filter(|b| !is_digit(b) && **b != b'=' && !b.is_ascii_whitespace()).count();
    if strays > 2 + text.len() / 20 {
        return None;
    }
    let mut data = Vec::with_capacity(text.len() / 4 * 3);
    for block in text.split(|b| *b == b'=').filter(|block| !block.is_empty()) {
        let digits: Vec<u8> = block.iter().copied().filter(is_digit).collect();
        data.extend(ENGINE.decode(digits).ok()?);
    }
    Some(data)
}

pub fn encode(data: &[u8]) -> String {
    ENGINE.encode(data)
}

/// Encodes in lines of 76 characters.
pub fn encode_lines(data: &[u8]) -> Vec<u8> {
    encode(data).as_bytes().chunks(76).collect::<Vec<_>>().join(&b"\r\n"[..])
}
