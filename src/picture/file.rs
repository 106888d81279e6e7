//! Reading and writing picture files.

use std::io::Cursor;
use std::path::Path;

use image::{DynamicImage, ExtendedColorType, ImageDecoder, ImageFormat, ImageReader, ImageResult};

use super::Picture;
use crate::atomic_file;
use crate::error::{Error, Result};

fn format_of(path: &Path) -> Option<ImageFormat> {
    ImageFormat::from_path(path).ok().filter(ImageFormat::writing_enabled)
}

pub fn is_picture_name(path: &Path) -> bool {
    format_of(path).is_some()
}

impl Picture {
    /// Reads a PNG, JPEG, WebP, TIFF, BMP or GIF file, recognised by its content, and turns it
    /// upright as its EXIF data says.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let bytes = std::fs::read(path).map_err(|error| Error::io("read", path, &error))?;
        let image = decode(&bytes).map_err(|error| {
            Error::picture(format!("cannot decode it: {error}"), "give an undamaged picture file")
                .in_file(path)
        })?;
        let (width, height) = (image.width() as usize, image.height() as usize);
        Self::from_rgb8(width, height, &image.into_rgb8()).map_err(|error| error.in_file(path))
    }

    /// Writes the format that the extension names, whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let refuse = |cause: String| Error::picture(cause, "end the name with .png").in_file(path);
        let format =
            format_of(path).ok_or_else(|| refuse("this is no picture's extension".into()))?;
        let (mut bytes, width, height) =
            (Cursor::new(Vec::new()), self.width as u32, self.height as u32);
        image::write_buffer_with_format(
            &mut bytes,
            &self.to_rgb8(),
            width,
            height,
            ExtendedColorType::Rgb8,
            format,
        )
        .map_err(|error| refuse(format!("cannot encode it: {error}")))?;
        atomic_file::write_bytes(path, bytes.get_ref())
    }
}

fn decode(bytes: &[u8]) -> ImageResult<DynamicImage> {
    let mut decoder = ImageReader::new(Cursor::new(bytes)).with_guessed_format()?.into_decoder()?;
    image::Limits::default().reserve(decoder.total_bytes())?;
    let orientation = decoder.orientation()?;
    let mut image = DynamicImage::from_decoder(decoder)?;
    image.apply_orientation(orientation);
    Ok(image)
}
