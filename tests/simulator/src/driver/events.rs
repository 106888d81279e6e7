//! Events, which let the host or another stream wait for a point in a stream.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::context::{Context, Handle};
use super::streams::{Mark, Work};
use crate::error::{Code, Result};
use crate::report::{Calls, report};

const DISABLE_TIMING: u32 = 2;

pub struct Event {
    timed: bool,
    record: Record,
}

#[derive(Clone)]
enum Record {
    Never,
    /// In the capture of this stream.
    Captured(Handle),
    Queued {
        mark: Mark,
        reached: Arc<OnceLock<Instant>>,
    },
}

impl Context {
    pub fn create_event(&mut self, flags: u32) -> Handle {
        let event = Event { timed: flags & DISABLE_TIMING == 0, record: Record::Never };
        self.state.events.add(self.ordinal, event)
    }

    pub fn destroy_event(&mut self, event: Handle) -> Result {
        self.state.events.remove(event).map(drop)
    }

    pub fn record_event(&mut self, event: Handle, stream: Handle) -> Result {
        self.state.events.get(event)?.record = if self.is_capturing(stream)? {
            Record::Captured(stream)
        } else {
            let reached = Arc::new(OnceLock::new());
            self.submit(stream, Work::Stamp(reached.clone()), Calls::NONE)?;
            Record::Queued { mark: self.mark(stream)?, reached }
        };
        Ok(())
    }

    /// Makes later work on `stream` wait for `event`. A capture spans one stream here.
    pub fn wait_for_event(&mut self, stream: Handle, event: Handle) -> Result {
        match (self.state.events.get(event)?.record.clone(), self.is_capturing(stream)?) {
            (Record::Never, _) => Ok(()),
            (Record::Captured(origin), true) if origin == stream => Ok(()),
            (Record::Queued { mark, .. }, false) => {
                self.submit(stream, Work::Wait(mark), Calls::NONE)
            }
            _ => {
                Err(Code::CaptureIsolation.violation("capture forbids a wait across its boundary"))
            }
        }
    }

    pub fn synchronise_event(&mut self, event: Handle) -> Result {
        report().driver.synchronisations += 1;
        self.complete_event(event).map(drop)
    }

    /// Answers "not ready" once and then does the work, so that a polling loop ends.
    pub fn query_event(&mut self, event: Handle) -> Result {
        if self.complete_event(event)? { Ok(()) } else { Err(Code::NotReady.into()) }
    }

    /// The time that the host took to simulate the work between two events.
    pub fn elapsed_milliseconds(&mut self, start: Handle, end: Handle) -> Result<f32> {
        let mut time = |event| -> Result<Instant> {
            match self.state.events.get(event)? {
                Event { timed: true, record: Record::Queued { reached, .. } } => {
                    Ok(*reached.get().ok_or(Code::NotReady)?)
                }
                _ => Err(Code::InvalidHandle.into()),
            }
        };
        Ok(time(end)?.saturating_duration_since(time(start)?).as_secs_f32() * 1e3)
    }

    /// Runs the work before `event`, and says whether it had run already.
    fn complete_event(&mut self, event: Handle) -> Result<bool> {
        self.forbid_during_capture()?;
        match self.state.events.get(event)?.record.clone() {
            Record::Never => Ok(true),
            Record::Captured(_) => {
                Err(Code::CapturedEvent.violation("capture forbids waiting for its events"))
            }
            Record::Queued { mark, reached } => {
                let was_complete = reached.get().is_some();
                self.run_until(mark).map(|()| was_complete)
            }
        }
    }
}
