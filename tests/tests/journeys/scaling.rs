//! Images that are over a carrier's size.

use std::io::Cursor;

use ::image::codecs::gif::GifEncoder;
use ::image::{DynamicImage, Frame, ImageFormat, Rgb, RgbImage, load_from_memory_with_format};
use mmbridge_tests::Protocol::{Mm7, ParlayX};
use mmbridge_tests::*;

pub const MOST: usize = 4000;
pub const SMALL: &str = "carriers.mm7-net.max_size = '4000B'";

/// 160 by 80, red on the left and blue on the right, with enough grain to be over the size in any format.
fn scene() -> DynamicImage {
    let pixel = |x: u32, y: u32| {
        let grain = ((x * 80 + y).wrapping_mul(2_654_435_761).rotate_left(13).wrapping_mul(2_246_822_519) >> 25) as u8;
        Rgb(if x < 80 { [255, grain, 0] } else { [0, grain, 255] })
    };
    RgbImage::from_fn(160, 80, pixel).into()
}

fn encoded(format: ImageFormat) -> Vec<u8> {
    let mut data = Vec::new();
    scene().write_to(Cursor::new(&mut data), format).unwrap();
    assert!(data.len() > MOST, "{}", data.len());
    data
}

fn part(format: ImageFormat, data: Vec<u8>) -> Part {
    Part::new(format.to_mime_type(), data).with("Content-Transfer-Encoding", "binary")
}

pub fn photo() -> Part {
    part(ImageFormat::Jpeg, encoded(ImageFormat::Jpeg))
}

/// A JPEG whose EXIF says that it is to be turned a quarter clockwise.
fn sideways_photo() -> Part {
    let exif = b"\xff\xe1\0\x22Exif\0\0MM\0\x2a\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0\x06\0\0\0\0\0\0";
    let data = encoded(ImageFormat::Jpeg);
    part(ImageFormat::Jpeg, [&data[..2], exif, &data[2..]].concat())
}

#[test]
fn a_photo_is_scaled_to_fit_and_stays_upright() {
    let world = World::with(SMALL);
    let photo = sideways_photo().with("Content-ID", "<photo>");
    let sent = world.send(Mm7, &world.message(Mm7).content(vec![Part::text("Hello"), photo]));
    let got = &sent.call.parts[1];
    assert!(got.data.len() + "Hello".len() <= MOST && !got.data.windows(4).any(|bytes| bytes == b"Exif"));
    assert_eq!([got.header("Content-Type"), got.header("Content-ID")], ["image/jpeg", "<photo>"]);
    let picture = load_from_memory_with_format(&got.data, ImageFormat::Jpeg).unwrap().into_rgb8();
    let (width, height) = picture.dimensions();
    assert!(height.abs_diff(width * 2) <= 1 && height > 60, "{width} by {height}");
    let [top, bottom] = [height / 4, height * 3 / 4].map(|y| picture.get_pixel(width / 2, y).0);
    assert!(top[0] > top[2] && bottom[2] > bottom[0], "{top:?} over {bottom:?}");
    world.bridge.wait_for_log(&[&sent.id, "\"lost\"", "content"]);
}

#[test]
fn images_share_the_room_and_keep_their_formats_and_a_small_one_is_left_alone() {
    let world = World::with(SMALL);
    let formats = [ImageFormat::Png, ImageFormat::Gif];
    let message = world.message(Mm7).content(formats.map(|format| part(format, encoded(format))).into()).with_image();
    let parts = world.send(Mm7, &message).call.request.parts;
    assert!(parts.iter().map(|part| part.data.len()).sum::<usize>() <= MOST);
    for (part, format) in parts.iter().zip(formats) {
        assert!(load_from_memory_with_format(&part.data, format).unwrap().width() < 160);
    }
    assert_eq!(parts[2].data, image());
}

#[test]
fn a_carrier_with_room_gets_the_original_of_what_another_gets_scaled() {
    let world = World::with(SMALL);
    let message = world.message(Mm7).and_to(&world.number(Protocol::ParlayX)).content(vec![sideways_photo()]);
    world.submit(Mm7, &message).ok();
    assert!(world.arrival(&message.to[0]).parts[0].data.len() <= MOST);
    assert_eq!(world.arrival(&message.to[1]).parts[0].data, message.media[0].data);
}

#[test]
fn what_may_not_or_cannot_be_scaled_is_refused() {
    let world = World::with(SMALL);
    let message = |part| world.message(Mm7).content(vec![part]);
    let mut animation = Vec::new();
    let frames = [scene(), scene().fliph()].map(|frame| Frame::new(frame.into_rgba8()));
    GifEncoder::new_with_speed(&mut animation, 30).encode_frames(frames).unwrap();
    for (request, cause) in [
        (
            mm7::submit(&message(sideways_photo())).replace("<Content ", "<Content allowAdaptations=\"false\" "),
            "cannot be scaled",
        ),
        (mm7::submit_with(&message(sideways_photo()), "<DRMContent>true</DRMContent>"), "cannot be scaled"),
        (mm7::submit(&message(part(ImageFormat::Gif, animation))), "animation"),
        (mm7::submit(&message(part(ImageFormat::Png, image().repeat(20)))), "cannot be scaled"),
    ] {
        let answer = world.as_app(Mm7).post(&request).refused("2004");
        assert!(answer.raw().contains(cause), "{answer:?}");
    }
    world.assert_nothing_sent();
}

#[test]
fn an_image_over_the_cap_on_pixels_is_refused() {
    let world = World::with(&format!("{SMALL}\nlimits.image_pixels = 12799"));
    let message = world.message(Mm7).content(vec![sideways_photo()]);
    assert!(world.submit(Mm7, &message).refused("2004").raw().contains("image_pixels = 12799"));
    world.bridge.reload("limits.image_pixels = 12800");
    world.send(Mm7, &message);
}

#[test]
fn an_image_that_cannot_be_scaled_goes_to_the_next_carrier_of_a_route_that_fails_over() {
    let route = "routes = [{ via = ['mm7-net', 'parlayx-net'], failover_on = ['refusal'] }]";
    let world = World::with(&format!("{SMALL}\nlimits.image_pixels = 100\n{route}"));
    let message = world.message(Protocol::ParlayX).content(vec![sideways_photo()]);
    assert_eq!(world.send(Mm7, &message).call.parts[0].data, message.media[0].data);
}

fn animation() -> Part {
    let mut data = Vec::new();
    let frames = [0, 40].map(|x| Frame::new(scene().crop_imm(x, 0, 32, 24).into()));
    GifEncoder::new(&mut data).encode_frames(frames).unwrap();
    part(ImageFormat::Gif, data)
}

#[test]
fn an_animation_that_is_over_its_share_stays_and_the_photo_takes_the_rest() {
    let most = animation().data.len() + 1500;
    assert!(animation().data.len() > most / 2);
    let world = World::with(&format!("carriers.mm7-net.max_size = {most}"));
    let parts = world.send(Mm7, &world.message(Mm7).content(vec![animation(), photo()])).call.request.parts;
    assert!(parts[0].data == animation().data && parts[1].data.len() <= 1500);
}

#[test]
fn a_photo_with_a_video_after_its_end_is_not_crushed() {
    let world = World::with(SMALL);
    let mut motion = photo();
    motion.data.extend(vec![0; 400_000]);
    let parts = world.send(Mm7, &world.message(Mm7).content(vec![motion])).call.request.parts;
    assert!((MOST * 6 / 10..=MOST).contains(&parts[0].data.len()), "{}", parts[0].data.len());
}

#[test]
fn content_that_turns_out_not_to_fit_passes_to_the_next_carrier() {
    let world = World::with("carriers.mm7-net.max_size = 1500\nroutes = [{ via = ['mm7-net', 'parlayx-net'] }]");
    let message = world.message(ParlayX).content(vec![animation()]);
    assert_eq!(world.send(Mm7, &message).call.parts[0].data, animation().data);
}
