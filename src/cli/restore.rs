//! `cddb restore`.

use std::process::ExitCode;

use super::arguments::{Files, Sampling};
use super::report::{Report, say};
use crate::{Engine, Result, batch};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    sampling: Sampling,
}

pub fn run(Arguments { files, sampling }: &Arguments) -> Result<ExitCode> {
    let jobs = batch::list_jobs(&files.inputs, &files.output)?;
    let mut engine = Engine::new(&sampling.model()?, &sampling.options())?;
    let (task, method, nfe) = (engine.task(), engine.sampler().method, engine.sampler().nfe);
    say(format_args!("{task} by {method}, NFE {nfe}, on {}", engine.device_description()));

    let mut report = Report::new(jobs.len(), nfe, files.json);
    let outcome = batch::restore(&mut engine, &jobs, &mut report);
    let code = report.finish("restored");
    outcome.map(|()| code)
}
