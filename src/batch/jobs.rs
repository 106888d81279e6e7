//! Which files to read, and where each result goes.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::picture::is_picture_name;

pub struct Job {
    pub input: PathBuf,
    pub output: PathBuf,
}

/// `output` is a file for one input file and a name with a picture's extension. Otherwise it is a
/// folder that mirrors the inputs, as PNG.
pub fn list_jobs(inputs: &[PathBuf], output: &Path) -> Result<Vec<Job>> {
    let mut jobs = Vec::new();
    for input in inputs {
        let name = input.file_name().unwrap_or_default();
        if fs::metadata(input).map_err(|error| Error::io("read", input, &error))?.is_dir() {
            let mirror = if inputs.len() == 1 { output.to_owned() } else { output.join(name) };
            list_folder(input, &mirror, output.canonicalize().ok().as_deref(), &mut jobs)?;
        } else if inputs.len() == 1 && is_picture_name(output) && !output.is_dir() {
            jobs.push(Job { input: input.clone(), output: output.to_owned() });
        } else {
            jobs.push(Job {
                input: input.clone(),
                output: output.join(name).with_extension("png"),
            });
        }
    }
    if jobs.is_empty() {
        return Err(Error::picture("it holds no pictures", "check the path").in_file(&inputs[0]));
    }
    check_nothing_is_lost(&jobs)?;
    Ok(jobs)
}

fn list_folder(
    folder: &Path,
    mirror: &Path,
    output: Option<&Path>,
    jobs: &mut Vec<Job>,
) -> Result<()> {
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let mut entries = entries.map_err(|error| Error::io("list", folder, &error))?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let (input, target) = (entry.path(), mirror.join(entry.file_name()));
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            if input.canonicalize().ok().as_deref() != output {
                list_folder(&input, &target, output, jobs)?;
            }
        } else if is_picture_name(&input) {
            jobs.push(Job { input, output: target.with_extension("png") });
        }
    }
    Ok(())
}

fn check_nothing_is_lost(jobs: &[Job]) -> Result<()> {
    let inputs: HashSet<_> = jobs.iter().filter_map(|job| job.input.canonicalize().ok()).collect();
    let mut sources = HashMap::new();
    for job in jobs {
        if job.output.canonicalize().is_ok_and(|output| inputs.contains(&output)) {
            return Err(Error::options(
                "a result would overwrite this input",
                "choose another output",
            )
            .in_file(&job.output));
        }
        if let Some(other) = sources.insert(&job.output, &job.input) {
            let cause = format!("its result would overwrite that of {}", other.display());
            return Err(Error::options(cause, "rename one, or run them apart").in_file(&job.input));
        }
    }
    Ok(())
}
