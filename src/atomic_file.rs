//! Writing a file whole or not at all.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use crate::error::{Error, Result};

/// Lets `fill` write a temporary file beside `path`, then renames it. Missing folders are created.
pub fn write(path: &Path, fill: impl FnOnce(&mut BufWriter<&File>) -> Result<()>) -> Result<()> {
    let failed = |error| Error::io("write", path, &error);
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    fs::create_dir_all(folder).map_err(failed)?;
    // Created by hand to get the usual permissions, and not a temporary file's private ones.
    let temporary = (tempfile::Builder::new().prefix(".cddb-").suffix(".partial"))
        .make_in(folder, |path| File::create_new(path))
        .map_err(failed)?;
    let mut writer = BufWriter::new(temporary.as_file());
    fill(&mut writer)?;
    writer.flush().and_then(|()| temporary.as_file().sync_data()).map_err(failed)?;
    drop(writer);
    temporary.persist(path).map(drop).map_err(|error| failed(error.error))
}

pub fn write_bytes(path: &Path, bytes: &[u8]) -> Result<()> {
    write(path, |file| file.write_all(bytes).map_err(|error| Error::io("write", path, &error)))
}
