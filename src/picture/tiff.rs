//! The kinds of TIFF that the general decoder refuses or misreads: palettes, grey with alpha, CMYK
//! with a profile, and premultiplied alpha.

use std::io::Cursor;

use image::codecs::tiff::TiffDecoder;
use image::metadata::Orientation;
use image::{DynamicImage, ImageBuffer, LumaA, Rgb, Rgba};
use tiff::decoder::{Decoder, DecodingResult, Limits};
use tiff::tags::Tag;

use super::colour;
use super::decode::{self, Decoded, SizeCheck, damaged, several_frames};
use crate::error::Result;

const BLACK_IS_ZERO: u16 = 1;
const PALETTE: u16 = 3;
const CMYK: u16 = 5;
const PREMULTIPLIED: u16 = 1;

type Tiff<'a> = Decoder<Cursor<&'a [u8]>>;

fn open(bytes: &[u8]) -> Result<Tiff<'_>> {
    Decoder::new(Cursor::new(bytes)).map_err(damaged)
}

/// The first value of a tag, or 0.
fn tag(tiff: &mut Tiff, tag: Tag) -> u16 {
    tiff.find_tag_unsigned_vec(tag)
        .ok()
        .flatten()
        .and_then(|values| values.first().copied())
        .unwrap_or(0)
}

pub fn decode(bytes: &[u8], check: SizeCheck) -> Result<Decoded> {
    let as_grey = palette_as_grey(bytes);
    let mut tiff = open(as_grey.as_deref().unwrap_or(bytes))?;
    let (width, height) = tiff.dimensions().map_err(damaged)?;
    check(width as usize, height as usize)?;
    refuse_pages(open(as_grey.as_deref().unwrap_or(bytes))?)?;

    let orientation =
        u8::try_from(tag(&mut tiff, Tag::Orientation)).ok().and_then(Orientation::from_exif);
    let icc_profile = tiff.get_tag_u8_vec(Tag::IccProfile).ok();
    let is_premultiplied = tag(&mut tiff, Tag::ExtraSamples) == PREMULTIPLIED;
    let is_wide = tag(&mut tiff, Tag::BitsPerSample) > 8;
    let to_u16 = |values: Vec<f32>| {
        values.into_iter().map(|value| (value * 65535.0).round() as u16).collect()
    };
    let image = match (
        tag(&mut tiff, Tag::PhotometricInterpretation),
        tag(&mut tiff, Tag::SamplesPerPixel),
    ) {
        _ if as_grey.is_some() => {
            ImageBuffer::<Rgb<u16>, _>::from_raw(width, height, look_up(tiff, width as usize)?)
                .map(DynamicImage::from)
        }
        (CMYK, 4) => {
            let rgb = colour::cmyk_to_rgb(&samples(tiff)?, icc_profile.as_deref())?;
            ImageBuffer::<Rgb<u16>, _>::from_raw(width, height, to_u16(rgb)).map(Into::into)
        }
        (BLACK_IS_ZERO, 2) => {
            let pixels = straightened(samples(tiff)?, 2, is_premultiplied);
            ImageBuffer::<LumaA<u16>, _>::from_raw(width, height, to_u16(pixels)).map(Into::into)
        }
        (_, 4) if is_premultiplied => ImageBuffer::<Rgba<u16>, _>::from_raw(
            width,
            height,
            to_u16(straightened(samples(tiff)?, 4, true)),
        )
        .map(Into::into),
        _ => Some(
            decode::read(TiffDecoder::new(Cursor::new(bytes)).map_err(damaged)?, &|_, _| Ok(()))?
                .image,
        ),
    };
    let image = match image.ok_or_else(|| damaged("its channels lie in separate planes"))? {
        image if is_wide => image,
        image @ DynamicImage::ImageRgb16(_) => image.into_rgb8().into(),
        image @ DynamicImage::ImageRgba16(_) => image.into_rgba8().into(),
        image @ DynamicImage::ImageLumaA16(_) => image.into_luma_alpha8().into(),
        image => image,
    };
    Ok(Decoded {
        image,
        orientation: orientation.unwrap_or(Orientation::NoTransforms),
        icc_profile,
    })
}

/// A thumbnail or a smaller copy is not a page.
fn refuse_pages(mut tiff: Tiff) -> Result<()> {
    while tiff.more_images() {
        if tiff.next_image().is_err() || tag(&mut tiff, Tag::NewSubfileType).is_multiple_of(2) {
            return Err(several_frames("a file of many pages"));
        }
    }
    Ok(())
}

/// Interleaved, in 0..1.
fn samples(tiff: Tiff) -> Result<Vec<f32>> {
    match tiff.with_limits(Limits::unlimited()).read_image().map_err(damaged)? {
        DecodingResult::U8(values) => {
            Ok(values.into_iter().map(|value| f32::from(value) / 255.0).collect())
        }
        DecodingResult::U16(values) => {
            Ok(values.into_iter().map(|value| f32::from(value) / 65535.0).collect())
        }
        _ => Err(damaged("its samples have neither 8 nor 16 bits")),
    }
}

fn straightened(mut samples: Vec<f32>, channels: usize, is_premultiplied: bool) -> Vec<f32> {
    for pixel in samples
        .chunks_exact_mut(channels)
        .filter(|pixel| is_premultiplied && pixel[channels - 1] > 0.0)
    {
        let alpha = pixel[channels - 1];
        pixel[..channels - 1].iter_mut().for_each(|value| *value /= alpha);
    }
    samples
}

/// The library reads no palette, but does read its indices if the file calls them grey.
pub(super) fn palette_as_grey(bytes: &[u8]) -> Option<Vec<u8>> {
    const ENTRY_BYTES: usize = 12;
    let is_little = bytes.starts_with(b"II");
    let number = |at: usize, width: usize| {
        let digits = bytes.get(at..at.checked_add(width)?)?.iter().enumerate();
        Some(
            digits
                .map(|(i, &byte)| {
                    usize::from(byte) << (8 * if is_little { i } else { width - 1 - i })
                })
                .sum::<usize>(),
        )
    };
    let directory = number(4, 4).filter(|_| number(2, 2) == Some(42))?;
    let mut entries = (0..number(directory, 2)?).map(|index| directory + 2 + index * ENTRY_BYTES);
    let entry = entries
        .find(|&entry| number(entry, 2) == Some(Tag::PhotometricInterpretation.to_u16().into()))?;
    (number(entry + 8, 2) == Some(PALETTE.into())).then(|| {
        let mut changed = bytes.to_vec();
        changed[entry + if is_little { 8 } else { 9 }] = BLACK_IS_ZERO as u8;
        changed
    })
}

/// The RGB of each index.
fn look_up(mut tiff: Tiff, width: usize) -> Result<Vec<u16>> {
    let (bits, palette) = (
        usize::from(tag(&mut tiff, Tag::BitsPerSample)).max(1),
        tiff.get_tag_u16_vec(Tag::ColorMap).map_err(damaged)?,
    );
    let is_sound = 8_usize.is_multiple_of(bits)
        && palette.len() == 3 << bits
        && tag(&mut tiff, Tag::SamplesPerPixel) <= 1;
    let packed = is_sound
        .then(|| tiff.with_limits(Limits::unlimited()).read_image())
        .transpose()
        .map_err(damaged)?;
    let Some(DecodingResult::U8(packed)) = packed else {
        return Err(damaged("its palette is malformed"));
    };
    let index = |row: &[u8], x: usize| {
        usize::from(row[x * bits / 8]) >> (8 - bits - x * bits % 8) & ((1 << bits) - 1)
    };
    // Writers widen a colour by 256 or by 257; its high byte is right either way.
    let colour =
        |index: usize| [0, 1, 2].map(|channel| (palette[(channel << bits) + index] >> 8) * 257);
    let rows = packed.chunks_exact((width * bits).div_ceil(8));
    Ok(rows.flat_map(|row| (0..width).flat_map(move |x| colour(index(row, x)))).collect())
}
