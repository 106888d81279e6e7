//! The file formats, by name and by content.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::named::named_enum;

named_enum! {
    /// Its name is its usual extension.
    #[derive(Default)]
    pub enum Format ("format") {
        #[default]
        Png = "png",
        Jpeg = "jpg",
        WebP = "webp",
        Tiff = "tiff",
        Bmp = "bmp",
        Gif = "gif",
    }
}

impl Format {
    const SIGNATURE_BYTES: u64 = 18;

    /// From an extension or a name, in any case and any common spelling.
    pub fn from_name(name: &str) -> crate::Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "jpeg" | "jpe" | "jfif" => Ok(Self::Jpeg),
            "tif" => Ok(Self::Tiff),
            name => name.parse(),
        }
    }

    pub fn from_path(path: &Path) -> Option<Self> {
        Self::from_name(path.extension()?.to_str()?).ok()
    }

    pub fn from_content(bytes: &[u8]) -> Option<Self> {
        match bytes {
            [0x89, b'P', b'N', b'G', ..] => Some(Self::Png),
            [0xff, 0xd8, 0xff, ..] => Some(Self::Jpeg),
            [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Some(Self::WebP),
            [b'I', b'I', 42 | 43, 0, ..] | [b'M', b'M', 0, 42 | 43, ..] => Some(Self::Tiff),
            // Two letters are not enough, so the header's small size must follow.
            [b'B', b'M', rest @ ..] if rest.get(13..16) == Some(&[0; 3]) => Some(Self::Bmp),
            [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => Some(Self::Gif),
            _ => None,
        }
    }

    /// Reads just enough of `file` to tell, and appends that to `start`.
    pub fn sniff(file: &mut File, start: &mut Vec<u8>) -> io::Result<Option<Self>> {
        file.take(Self::SIGNATURE_BYTES).read_to_end(start)?;
        Ok(Self::from_content(start))
    }
}

pub fn is_picture_name(path: &Path) -> bool {
    Format::from_path(path).is_some()
}
