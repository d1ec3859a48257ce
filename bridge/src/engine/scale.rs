//! Scaling images down until a message fits.

use std::collections::VecDeque;
use std::io::Cursor;

use bytes::Bytes;
use image::codecs::gif::GifDecoder;
use image::codecs::jpeg::JpegEncoder;
use image::{AnimationDecoder, DynamicImage, ImageDecoder, ImageError, ImageFormat, ImageReader};
use mmbridge_core::{Body, Message, Part, Refusal, Status};
use parking_lot::Mutex;
use tokio::sync::Mutex as Turn;

use super::fit;
use crate::store::Id;

/// The fewest bytes that are worth giving an image.
const SMALLEST: usize = 1024;
const REMEMBERED: usize = 8;

fn is_scalable(leaf: &Part) -> bool {
    leaf.bytes().is_some()
        && matches!(leaf.content_type.essence(), "image/jpeg" | "image/jpg" | "image/png" | "image/gif")
}

/// The number of images, their bytes, and the bytes of the rest.
fn weigh(message: &Message) -> (usize, usize, usize) {
    let sizes: Vec<_> =
        Part::leaves(&message.content).filter(|leaf| is_scalable(leaf)).filter_map(Part::bytes).collect();
    let bytes = sizes.iter().map(|data| data.len()).sum();
    (sizes.len(), bytes, message.size() - bytes)
}

/// Whether scaling is allowed, and leaves room for each image.
pub fn may_fit(message: &Message, most: usize) -> bool {
    let (images, _, rest) = weigh(message);
    message.rights.adapt != Some(false) && !fit::is_protected(message) && images > 0 && rest + images * SMALLEST <= most
}

/// A revision, the bytes of it that the carrier would get, the bytes that it takes, and the cap on pixels.
type Task = (Id, usize, usize, u64);
type Scaled = Result<Vec<Part>, Refusal>;

#[derive(Default)]
pub struct Scaler {
    /// One message is worked on at a time, which bounds the memory.
    turn: Turn<()>,
    /// The latest results, since each recipient of a message needs the same.
    recent: Mutex<VecDeque<(Task, Scaled)>>,
}

impl Scaler {
    /// The content of a message within `most` bytes.
    pub async fn scale(&self, revision: Id, message: &Message, most: usize, pixels: u64) -> Scaled {
        let task = (revision, message.size(), most, pixels);
        let known = || self.recent.lock().iter().find(|(key, _)| *key == task).map(|(_, scaled)| scaled.clone());
        if let Some(scaled) = known() {
            return scaled;
        }
        let _turn = self.turn.lock().await;
        if let Some(scaled) = known() {
            return scaled;
        }
        let own = message.clone();
        let scaled = tokio::task::spawn_blocking(move || shrink_all(own, most, pixels)).await;
        let scaled = scaled.unwrap_or_else(|_| Err("an image is damaged".into()));
        let scaled = scaled
            .map_err(|why| Refusal::new(Status::TooLarge, format!("it is over the carrier's {most} bytes, and {why}")));
        let mut recent = self.recent.lock();
        recent.truncate(REMEMBERED - 1);
        recent.push_front((task, scaled.clone()));
        scaled
    }
}

/// Images share the room equally, and one that needs less than its share leaves the rest to the others.
fn shrink_all(mut message: Message, most: usize, pixels: u64) -> Result<Vec<Part>, String> {
    if !may_fit(&message, most) {
        return Err("it cannot be scaled".into());
    }
    let (mut count, _, rest) = weigh(&message);
    let leaves = Part::leaves(&message.content).filter(|leaf| is_scalable(leaf));
    let (mut sizes, mut room): (Vec<_>, _) = (leaves.filter_map(Part::bytes).map(Bytes::len).collect(), most - rest);
    sizes.sort_unstable();
    for size in sizes {
        if count > 1 && size * count <= room {
            (room, count) = (room - size, count - 1);
        }
    }
    let mut result = Ok(());
    Part::for_each_leaf(&mut message.content, &mut |leaf| {
        if let Some(data) = leaf.bytes().filter(|data| result.is_ok() && is_scalable(leaf) && data.len() > room / count)
        {
            result = shrink(data, room / count, pixels).map(|smaller| leaf.body = Body::Data(smaller.into()));
        }
    });
    result.map(|()| message.content)
}

/// The image in its own format within `most` bytes. Its orientation is put into its pixels, so it needs no metadata.
fn shrink(data: &[u8], most: usize, pixels: u64) -> Result<Vec<u8>, String> {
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
    let (mut size, mut side) = (data.len(), f64::from(width.max(height)));
    loop {
        side *= (most as f64 / size as f64).sqrt().min(1.0) * 0.95;
        if side < 16.0 {
            return Err("an image cannot be made small enough".into());
        }
        let (mut smaller, mut encoded) = (image.thumbnail(side as u32, side as u32), Vec::new());
        smaller.apply_orientation(orientation);
        match format {
            ImageFormat::Jpeg => smaller.write_with_encoder(JpegEncoder::new_with_quality(&mut encoded, 80)),
            _ => smaller.write_to(Cursor::new(&mut encoded), format),
        }
        .map_err(unreadable)?;
        size = encoded.len();
        if size <= most {
            return Ok(encoded);
        }
    }
}
