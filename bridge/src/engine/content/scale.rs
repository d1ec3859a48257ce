//! Scaling images down until a message fits.

use std::collections::{HashMap, VecDeque};
use std::io::Cursor;

use bytes::Bytes;
use image::codecs::gif::GifDecoder;
use image::codecs::jpeg::JpegEncoder;
use image::{AnimationDecoder, DynamicImage, ImageDecoder, ImageError, ImageFormat, ImageReader};
use mmbridge_core::{Body, Message, Part, Refusal, Status};
use parking_lot::Mutex;

use super::rights::is_protected;
use crate::store::Id;

/// The fewest bytes that are worth giving an image.
const SMALLEST: usize = 1024;
const REMEMBERED: usize = 8;

/// An image that fills less of its room than this is made again, larger, up to `IMPROVEMENTS` times.
const WELL_FILLED: f64 = 0.6;
const IMPROVEMENTS: u32 = 5;
/// The shortest that the longer side of an image is made, in pixels.
const SHORTEST_SIDE: f64 = 16.0;

/// The images of a type that can be scaled, each with its number among the leaves.
fn images(message: &Message) -> Vec<(usize, &Bytes)> {
    let has_scalable_type =
        |leaf: &Part| matches!(leaf.content_type.essence(), "image/jpeg" | "image/jpg" | "image/png" | "image/gif");
    let leaves = Part::leaves(&message.content).enumerate().filter(|(_, leaf)| has_scalable_type(leaf));
    leaves.filter_map(|(number, leaf)| Some((number, leaf.bytes()?))).collect()
}

/// The most bytes for each of these images, if all else stays as it is and that leaves enough. They share the room
/// equally, and one that needs less than its share leaves the rest to the others.
fn share_of_each(message: &Message, images: &[(usize, &Bytes)], max: usize) -> Option<usize> {
    let mut sizes: Vec<_> = images.iter().map(|(_, data)| data.len()).collect();
    sizes.sort_unstable();
    let mut room = max.checked_sub(message.size() - sizes.iter().sum::<usize>())?;
    let mut count = sizes.len();
    for size in sizes {
        if count > 1 && size * count <= room {
            room -= size;
            count -= 1;
        }
    }
    room.checked_div(count).filter(|share| *share >= SMALLEST)
}

/// Whether scaling is allowed, and leaves room for each image.
pub fn may_fit(message: &Message, max: usize) -> bool {
    let is_allowed = message.rights.adapt != Some(false) && !is_protected(message);
    is_allowed && share_of_each(message, &images(message), max).is_some()
}

/// A revision, the bytes of it that the carrier would get, the bytes that it takes, and the cap on pixels.
type CacheKey = (Id, usize, usize, u64);
type Scaled = Result<Vec<Part>, Refusal>;

#[derive(Default)]
pub struct Scaler {
    /// One message is worked on at a time, which bounds the memory.
    working: tokio::sync::Mutex<()>,
    /// The latest results, since each recipient of a message needs the same.
    recent: Mutex<VecDeque<(CacheKey, Scaled)>>,
}

impl Scaler {
    /// The content of a message within `max` bytes.
    pub async fn scale(&self, revision: Id, message: &Message, max: usize, pixels: u64) -> Scaled {
        let task = (revision, message.size(), max, pixels);
        let known = || self.recent.lock().iter().find(|(key, _)| *key == task).map(|(_, scaled)| scaled.clone());
        if let Some(scaled) = known() {
            return scaled;
        }
        let _working = self.working.lock().await;
        if let Some(scaled) = known() {
            return scaled;
        }
        let copy = message.clone();
        let scaled = tokio::task::spawn_blocking(move || scale_to_fit(&copy, max, pixels)).await;
        let scaled = scaled.unwrap_or_else(|_| Err(too_large(max, "an image is damaged")));
        let mut recent = self.recent.lock();
        recent.truncate(REMEMBERED - 1);
        recent.push_front((task, scaled.clone()));
        scaled
    }
}

fn too_large(max: usize, why: &str) -> Refusal {
    Refusal::new(Status::TooLarge, format!("it is over the carrier's {max} bytes, and {why}"))
}

/// The content of a message within `max` bytes. An image that turns out not to be scalable, such as an animation,
/// stays as it is, and the others share what is left.
pub fn scale_to_fit(message: &Message, max: usize, pixels: u64) -> Scaled {
    let mut obstacle = String::from("it cannot be scaled");
    let mut images = if may_fit(message, max) { images(message) } else { Vec::new() };
    while let Some(share) = share_of_each(message, &images, max) {
        let mut smaller = HashMap::new();
        let count = images.len();
        images.retain(|(number, data)| {
            if data.len() <= share {
                return true;
            }
            shrink(data, share, pixels).map(|data| smaller.insert(*number, data)).map_err(|why| obstacle = why).is_ok()
        });
        if images.len() == count {
            let mut content = message.content.clone();
            let mut number = 0;
            Part::for_each_leaf(&mut content, &mut |leaf| {
                if let Some(data) = smaller.remove(&number) {
                    leaf.body = Body::Data(data.into());
                }
                number += 1;
            });
            return Ok(content);
        }
    }
    Err(too_large(max, &obstacle))
}

/// The image in its own format within `max` bytes. Its orientation is put into its pixels, so it needs no metadata.
fn shrink(data: &[u8], max: usize, pixels: u64) -> Result<Vec<u8>, String> {
    let unreadable = |error: ImageError| format!("an image cannot be scaled: {error}");
    let mut reader = ImageReader::new(Cursor::new(data)).with_guessed_format().map_err(|error| error.to_string())?;
    let mut limits = image::Limits::default();
    limits.max_alloc = Some(pixels.saturating_mul(4).max(1 << 24));
    reader.limits(limits.clone());
    let format = reader.format().ok_or("an image is in no known format")?;
    let mut decoder = reader.into_decoder().map_err(unreadable)?;
    let (width, height) = decoder.dimensions();
    if u64::from(width) * u64::from(height) > pixels || Some(decoder.total_bytes()) > limits.max_alloc {
        return Err(format!("an image of {width} by {height} is over the limit image_pixels = {pixels}"));
    }
    if format == ImageFormat::Gif {
        let mut frames = GifDecoder::new(Cursor::new(data)).map_err(unreadable)?;
        frames.set_limits(limits).map_err(unreadable)?;
        if frames.into_frames().nth(1).is_some() {
            return Err("an animation is not scaled".into());
        }
    }
    let orientation = decoder.orientation().map_err(unreadable)?;
    let image = DynamicImage::from_decoder(decoder).map_err(unreadable)?;
    let encode = |side: f64| {
        let mut smaller = image.thumbnail(side as u32, side as u32);
        let mut encoded = Vec::new();
        smaller.apply_orientation(orientation);
        let written = match format {
            ImageFormat::Jpeg => smaller.write_with_encoder(JpegEncoder::new_with_quality(&mut encoded, 80)),
            _ => smaller.write_to(Cursor::new(&mut encoded), format),
        };
        written.map(|()| encoded).map_err(unreadable)
    };
    largest_within(max, data.len(), f64::from(width.max(height)), encode)
}

/// Searches for the length of the longer side at which an image fills its room. The first guess comes from the size
/// of the file, which is far too large if that holds more than the picture, as a motion photo does.
fn largest_within(
    max: usize,
    file_size: usize,
    whole_side: f64,
    encode: impl Fn(f64) -> Result<Vec<u8>, String>,
) -> Result<Vec<u8>, String> {
    let mut size = file_size;
    let mut side = whole_side;
    let mut best = Vec::new();
    // The longest side that is known to fit, and the shortest that is known not to.
    let mut fitting = 0.0;
    let mut too_long = f64::INFINITY;
    let mut tries_left = IMPROVEMENTS;
    loop {
        let guess = (side * (max as f64 / size as f64).sqrt() * 0.95).max(SHORTEST_SIDE).min(whole_side);
        let is_between = fitting < guess && guess < too_long;
        side = if is_between || best.is_empty() { guess } else { (fitting + too_long.min(whole_side)) / 2.0 };
        let encoded = encode(side)?;
        size = encoded.len();
        if size <= max {
            fitting = side;
            best = encoded;
        } else if side <= SHORTEST_SIDE {
            return Err("an image cannot be made small enough".into());
        } else {
            too_long = side;
        }
        if !best.is_empty() {
            if fitting >= whole_side || best.len() as f64 >= max as f64 * WELL_FILLED || tries_left == 0 {
                return Ok(best);
            }
            tries_left -= 1;
        }
    }
}
