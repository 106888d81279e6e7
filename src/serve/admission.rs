//! The limits on one request, and on all that are in progress.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::failure::{Answer, Failure};

#[derive(Clone, Copy)]
pub struct Limits {
    pub queued_pictures: usize,
    pub memory_bytes: usize,
    pub body_bytes: usize,
    /// Of all of a request's results.
    pub pixels: usize,
    pub nfe: usize,
    pub read_time: Duration,
}

#[derive(Clone, Copy, Default)]
pub struct Load {
    pub pictures: usize,
    pub bytes: usize,
}

pub struct Admission {
    limits: Limits,
    total: Mutex<Load>,
}

/// One request's part of the load, until its last holder lets go.
pub struct Ticket {
    admission: Arc<Admission>,
    own: Mutex<Load>,
}

fn lock(load: &Mutex<Load>) -> MutexGuard<'_, Load> {
    load.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Admission {
    pub fn new(limits: Limits) -> Self {
        Self { limits, total: Mutex::default() }
    }

    pub fn load(&self) -> Load {
        *lock(&self.total)
    }

    pub fn ticket(self: &Arc<Self>) -> Arc<Ticket> {
        Arc::new(Ticket { admission: self.clone(), own: Mutex::default() })
    }
}

impl Ticket {
    /// A request that is alone may exceed the memory, or trying again could never help it.
    pub fn add(&self, more: Load) -> Answer<()> {
        let Limits { queued_pictures, memory_bytes, .. } = self.admission.limits;
        let (mut own, mut total) = (lock(&self.own), lock(&self.admission.total));
        if own.pictures + more.pictures > queued_pictures {
            let cause = format!("the request has more pictures than the queue's {queued_pictures}");
            return Err(Failure::too_large(cause, "send fewer at a time"));
        }
        if total.pictures + more.pictures > queued_pictures {
            return Err(Failure::unavailable(format!(
                "the queue is full, with {} pictures",
                total.pictures
            )));
        }
        if total.bytes + more.bytes > memory_bytes && total.bytes > own.bytes {
            return Err(Failure::unavailable("the memory for requests is full"));
        }
        for load in [&mut *own, &mut *total] {
            (load.pictures, load.bytes) = (load.pictures + more.pictures, load.bytes + more.bytes);
        }
        Ok(())
    }

    /// Frees its pictures' places, before their client can come back for another. The memory stays.
    pub fn leave_queue(&self) {
        let pictures = std::mem::take(&mut lock(&self.own).pictures);
        lock(&self.admission.total).pictures -= pictures;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let (own, mut total) = (*lock(&self.own), lock(&self.admission.total));
        (total.pictures, total.bytes) = (total.pictures - own.pictures, total.bytes - own.bytes);
    }
}
