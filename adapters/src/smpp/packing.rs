//! Septets packed into octets, low bit first (3GPP TS 23.038, 6.1.2.1 and 6.1.2.3.1).

use mmbridge_core::segments::SMS_SIZE;

/// What fills seven spare bits, which would otherwise read as `@`.
const FILLER: u8 = b'\r';

/// The bits after a header of so many octets that bring the text to a septet's boundary.
fn fill_bits(header_size: usize) -> usize {
    (header_size * 8).next_multiple_of(7) - header_size * 8
}

/// The octets that follow a header of `header_size` octets.
pub fn pack(septets: &[u8], header_size: usize) -> Vec<u8> {
    let start = fill_bits(header_size);
    let end = start + septets.len() * 7;
    // A text's own last CR would pass for the filler at an octet's boundary, so it gets a second, if the SMS has room.
    let ends_like_filler = end.is_multiple_of(8) && septets.last() == Some(&FILLER);
    let needs_filler = end % 8 == 1 || (ends_like_filler && header_size + end / 8 != SMS_SIZE);
    let mut octets = Vec::with_capacity(septets.len());
    let mut waiting: u16 = 0;
    let mut bits = start;
    for septet in septets.iter().chain(needs_filler.then_some(&FILLER)) {
        waiting |= u16::from(septet & 0x7f) << bits;
        bits += 7;
        if bits >= 8 {
            octets.push(waiting as u8);
            waiting >>= 8;
            bits -= 8;
        }
    }
    if bits > 0 {
        octets.push(waiting as u8);
    }
    octets
}

/// The septets in the octets that follow a header of `header_size` octets.
pub fn unpack(octets: &[u8], header_size: usize) -> Vec<u8> {
    let start = fill_bits(header_size);
    let bits = (octets.len() * 8).saturating_sub(start);
    let septet = |index: usize| {
        let bit = start + index * 7;
        let pair = u16::from_le_bytes([octets[bit / 8], octets.get(bit / 8 + 1).copied().unwrap_or(0)]);
        (pair >> (bit % 8)) as u8 & 0x7f
    };
    let mut septets: Vec<_> = (0..bits / 7).map(septet).collect();
    if bits.is_multiple_of(7) && septets.last() == Some(&FILLER) {
        septets.pop();
    }
    septets
}
