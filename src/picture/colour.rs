//! Conversion to sRGB, where a colour profile cannot go with the result.

use moxcms::{CmsError, ColorProfile, DataColorSpace, Layout, TransformOptions};

use crate::error::{Error, Result};

/// Whether `profile` describes pictures of this kind. Its header names its colour space.
pub fn describes(profile: &[u8], grey: bool) -> bool {
    profile.get(16..20) == Some(if grey { b"GRAY" } else { b"RGB " })
}

/// From interleaved inks in 0..1 to RGB in 0..1. Without a profile, each ink just takes away light.
pub fn cmyk_to_rgb(inks: &[f32], profile: Option<&[u8]>) -> Result<Vec<f32>> {
    match profile.filter(|profile| profile.get(16..20) == Some(b"CMYK")) {
        Some(profile) => to_srgb(inks, profile),
        None => Ok(inks
            .as_chunks()
            .0
            .iter()
            .flat_map(|[c, m, y, k]| [c, m, y].map(|ink| (1.0 - ink) * (1.0 - k)))
            .collect()),
    }
}

/// `samples` are interleaved, in 0..1, with the channels of the profile's colour space.
pub fn to_srgb(samples: &[f32], profile: &[u8]) -> Result<Vec<f32>> {
    let convert = || -> Result<_, CmsError> {
        let profile = ColorProfile::new_from_slice(profile)?;
        let (layout, channels) = match profile.color_space {
            DataColorSpace::Gray => (Layout::Gray, 1),
            DataColorSpace::Cmyk => (Layout::Rgba, 4),
            _ => (Layout::Rgb, 3),
        };
        let transform = profile.create_transform_f32(
            layout,
            &ColorProfile::new_srgb(),
            Layout::Rgb,
            TransformOptions::default(),
        )?;
        let mut rgb = vec![0.0; samples.len() / channels * 3];
        transform.transform(samples, &mut rgb)?;
        Ok(rgb)
    };
    convert().map_err(|error| {
        Error::picture(
            format!("its colour profile is unusable: {error}"),
            "convert it to sRGB first",
        )
    })
}
