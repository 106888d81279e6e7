//! Many files through one engine.

mod jobs;

use std::time::{Duration, Instant};

pub use jobs::{Job, list_jobs};

use crate::engine::Engine;
use crate::error::{ErrorKind, Result};
use crate::picture::Picture;

/// Hears how a run goes.
pub trait Observer {
    /// This many pictures have each taken one step.
    fn stepped(&mut self, pictures: usize);

    /// Each job ends exactly once, unless the device fails.
    fn ended(&mut self, job: &Job, outcome: Result<Duration>);
}

/// Restores every job. A bad file ends only its own job; a failed device or model ends the run.
pub fn restore(engine: &mut Engine, jobs: &[Job], observer: &mut dyn Observer) -> Result<()> {
    let mut batch = Batch::default();
    for job in jobs {
        let picture = match Picture::open(&job.input) {
            Ok(picture) => picture,
            Err(error) => {
                observer.ended(job, Err(error));
                continue;
            }
        };
        let size = (picture.width(), picture.height());
        if size != batch.size {
            batch.flush(engine, observer)?;
            (batch.size, batch.capacity) = (size, engine.batch_size_for(&picture));
        }
        batch.jobs.push(job);
        batch.pictures.push(picture);
        if batch.jobs.len() == batch.capacity {
            batch.flush(engine, observer)?;
        }
    }
    batch.flush(engine, observer)
}

/// Pictures of one size that wait to be restored together.
#[derive(Default)]
struct Batch<'a> {
    size: (usize, usize),
    capacity: usize,
    jobs: Vec<&'a Job>,
    pictures: Vec<Picture>,
}

impl Batch<'_> {
    fn flush(&mut self, engine: &mut Engine, observer: &mut dyn Observer) -> Result<()> {
        let (began, count) = (Instant::now(), self.jobs.len());
        if count == 0 {
            return Ok(());
        }
        let results = match engine.restore_together(&self.pictures, &mut || observer.stepped(count))
        {
            Err(error) if error.kind() == ErrorKind::OutOfMemory => vec![Err(error); count],
            results => results?,
        };
        let share = began.elapsed() / count as u32;
        for (job, result) in self.jobs.drain(..).zip(results) {
            let saved = result.and_then(|picture| picture.save(&job.output));
            observer.ended(job, saved.map(|()| share).map_err(|error| error.in_file(&job.input)));
        }
        self.pictures.clear();
        Ok(())
    }
}
