//! Progress and results: text on standard error, JSON on standard output.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use crate::batch::{Job, Observer};
use crate::error::Result;

/// A line on standard error. A closed pipe there must not end a night's work.
pub fn say(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

/// A line on standard output, for programs.
pub fn emit(line: impl Display) {
    let _ = writeln!(io::stdout(), "{line}");
}

pub struct Report {
    /// Hidden unless standard error is a terminal.
    bar: ProgressBar,
    json: bool,
    steps_per_picture: usize,
    pictures: usize,
    written: usize,
    failed: usize,
}

impl Report {
    pub fn new(pictures: usize, steps_per_picture: usize, json: bool) -> Self {
        let style = ProgressStyle::with_template("{wide_bar} {msg}, {eta} left")
            .expect("the template is valid");
        let bar = ProgressBar::new((pictures * steps_per_picture) as u64).with_style(style);
        bar.set_message(format!("0/{pictures}"));
        Self { bar, json, steps_per_picture, pictures, written: 0, failed: 0 }
    }

    /// `verb` is in the past tense.
    pub fn finish(self, verb: &str) -> ExitCode {
        self.bar.finish_and_clear();
        let (seconds, plural) =
            (self.bar.elapsed().as_secs_f64(), if self.written == 1 { "" } else { "s" });
        let failures =
            if self.failed > 0 { format!("; {} failed", self.failed) } else { String::new() };
        say(format_args!("{verb} {} picture{plural} in {seconds:.1} s{failures}", self.written));
        if self.failed > 0 { ExitCode::FAILURE } else { ExitCode::SUCCESS }
    }
}

impl Observer for Report {
    fn stepped(&mut self, pictures: usize) {
        self.bar.inc(pictures as u64);
    }

    fn ended(&mut self, job: &Job, outcome: Result<Duration>) {
        let input = job.input.to_string_lossy();
        let line = match outcome {
            Ok(time) => {
                self.written += 1;
                json!({"input": input, "output": job.output.to_string_lossy(), "seconds": time.as_secs_f64()})
            }
            Err(error) => {
                self.failed += 1;
                self.bar.suspend(|| say(format_args!("error: {error}")));
                json!({"input": input, "error": error.to_string()})
            }
        };
        if self.json {
            self.bar.suspend(|| emit(line));
        }
        let ended = self.written + self.failed;
        self.bar.set_position(self.bar.position().max((ended * self.steps_per_picture) as u64));
        self.bar.set_message(format!("{ended}/{}", self.pictures));
    }
}
