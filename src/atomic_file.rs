//! Writing a file whole or not at all.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::{PoisonError, RwLock};

use crate::error::{Error, Result};

const SUFFIX: &str = ".partial";

/// Read-locked while a temporary file exists.
static WRITING: RwLock<()> = RwLock::new(());

/// Waits for the writes in progress, and ends the process before another starts.
pub fn exit_between_writes(code: i32) -> ! {
    let _held = WRITING.write();
    std::process::exit(code)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
}

/// The start of the names of `path`'s temporary files. It is short however long the name is.
fn prefix(path: &Path) -> String {
    format!(
        ".cddb-{:08x}-",
        crc32fast::hash(path.file_name().unwrap_or_default().as_encoded_bytes())
    )
}

/// Removes what killed processes left of their attempts at `paths`.
pub fn remove_leftovers<'a>(paths: impl Iterator<Item = &'a Path>) {
    let mut prefixes: HashMap<_, HashSet<_>> = HashMap::new();
    paths.for_each(|path| _ = prefixes.entry(folder_of(path)).or_default().insert(prefix(path)));
    for (folder, prefixes) in prefixes {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.ends_with(SUFFIX)
                && name.rfind('-').is_some_and(|end| prefixes.contains(&name[..=end]))
            {
                // One that stays is harmless.
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}

/// Lets `fill` write a temporary file beside `path`, then renames it. Missing folders are created.
pub fn write(path: &Path, fill: impl FnOnce(&mut BufWriter<&File>) -> Result<()>) -> Result<()> {
    let _writing = WRITING.read().unwrap_or_else(PoisonError::into_inner);
    let failed = |error| Error::io("write", path, &error);
    let folder = folder_of(path);
    fs::create_dir_all(folder).map_err(failed)?;
    // Created by hand to get the usual permissions, and not a temporary file's private ones.
    let temporary = (tempfile::Builder::new().prefix(&prefix(path)).suffix(SUFFIX))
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
