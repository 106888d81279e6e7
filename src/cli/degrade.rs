//! `cddb degrade`.

use std::process::ExitCode;
use std::time::Instant;

use super::arguments::{Files, one_of};
use super::report::Report;
use crate::batch::{self, Observer};
use crate::{Picture, Result, Task};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    files: Files,
    /// The degradation to apply
    #[arg(long, default_value_t = Task::Sr4xBicubic, value_parser = one_of::<Task>(Task::NAMES))]
    task: Task,
}

pub fn run(Arguments { files, task }: &Arguments) -> Result<ExitCode> {
    let jobs = batch::list_jobs(&files.inputs, &files.output)?;
    let mut report = Report::new(jobs.len(), 1, files.json);
    for job in &jobs {
        let began = Instant::now();
        let saved =
            Picture::open(&job.input).and_then(|clean| task.degrade(&clean)?.save(&job.output));
        report
            .ended(job, saved.map(|()| began.elapsed()).map_err(|error| error.in_file(&job.input)));
    }
    Ok(report.finish("degraded"))
}
