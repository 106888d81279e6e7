//! Reading small text files as any editor saves them.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::error::{Error, ErrorKind, Result};

pub fn read(path: &Path, max_bytes: u64) -> Result<String> {
    let file = File::open(path).map_err(|error| Error::io("read", path, &error))?;
    Ok(String::from_utf8_lossy(&read_bytes(file, path, max_bytes)?).into_owned())
}

/// The text without a byte-order mark, and as UTF-8 if it was UTF-16. Other bytes are left alone.
pub fn read_bytes(source: impl Read, name: &Path, max_bytes: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source
        .take(max_bytes + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| Error::io("read", name, &error))?;
    if bytes.len() as u64 > max_bytes {
        let cause = format!("it has over {} MiB", max_bytes >> 20);
        return Err(
            Error::new(ErrorKind::Io, cause, "check that it is the right file").in_file(name)
        );
    }
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
            .into_bytes()
    };
    Ok(match bytes.as_slice() {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => bytes,
    })
}

/// The distinct paths of a list, one on each line or each ended by a NUL. Where a line does not
/// name something that `exists`, it is read as Windows writes it: quoted, padded, with backslashes,
/// or in a Western code page.
pub fn listed_paths(list: &[u8], exists: impl Fn(&Path) -> bool) -> Vec<PathBuf> {
    let ends: &[u8] = if list.contains(&0) { b"\0" } else { b"\r\n" };
    let lines = list
        .split(|byte| ends.contains(byte))
        .filter(|line| !line.trim_ascii().is_empty() && *line != b"\x1a");
    let path = |line: &[u8]| {
        let literal = path_from_bytes(line);
        let text = str::from_utf8(line)
            .map_or_else(|_| line.iter().copied().map(char::from).collect(), str::to_owned);
        let tidied = PathBuf::from(text.trim().trim_matches('"').replace('\\', "/"));
        if exists(&literal) { literal } else { tidied }
    };
    let mut seen = HashSet::new();
    lines.map(path).filter(|path| seen.insert(path.clone())).collect()
}

#[cfg(unix)]
fn path_from_bytes(bytes: &[u8]) -> PathBuf {
    <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(bytes).into()
}

#[cfg(not(unix))]
fn path_from_bytes(bytes: &[u8]) -> PathBuf {
    String::from_utf8_lossy(bytes).into_owned().into()
}
