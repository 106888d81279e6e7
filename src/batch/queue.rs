//! A bounded queue from which workers take whole batches.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

pub trait Batchable {
    /// Items with equal keys can share a batch.
    type Key: PartialEq;

    fn key(&self) -> Self::Key;
    /// How much of a batch it fills.
    fn units(&self) -> usize;
    /// How much of the queue it fills.
    fn weight(&self) -> usize;
}

pub struct Queue<T> {
    state: Mutex<State<T>>,
    changed: Condvar,
    max_weight: usize,
}

struct State<T> {
    /// With the time that each arrived.
    items: VecDeque<(T, Instant)>,
    /// Batches that were taken, and may yet come back.
    lent: usize,
    waiting_producers: usize,
    is_closed: bool,
}

impl<T: Batchable> Queue<T> {
    pub fn new(max_weight: usize) -> Self {
        let state =
            State { items: VecDeque::new(), lent: 0, waiting_producers: 0, is_closed: false };
        Self { state: Mutex::new(state), changed: Condvar::new(), max_weight }
    }

    fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change<R>(&self, change: impl FnOnce(&mut State<T>) -> R) -> R {
        let result = change(&mut self.lock());
        self.changed.notify_all();
        result
    }

    /// Waits for room; an empty queue has room for anything. A closed queue gives the item back.
    pub fn push(&self, item: T) -> Result<(), T> {
        let is_full = |state: &mut State<T>| {
            let weight: usize = state.items.iter().map(|(item, _)| item.weight()).sum();
            !state.is_closed && weight > 0 && weight + item.weight() > self.max_weight
        };
        let mut state = self.lock();
        state.waiting_producers += 1;
        // Workers see the count only if this producer does wait, since it holds the lock until then.
        self.changed.notify_all();
        state = self.changed.wait_while(state, is_full).unwrap_or_else(PoisonError::into_inner);
        state.waiting_producers -= 1;
        if state.is_closed {
            return Err(item);
        }
        state.items.push_back((item, Instant::now()));
        self.changed.notify_all();
        Ok(())
    }

    /// Removes the items that nobody wants any more, and counts them.
    #[cfg(feature = "serve")]
    pub fn discard(&self, is_unwanted: impl Fn(&T) -> bool) -> usize {
        self.change(|state| {
            let before = state.items.len();
            state.items.retain(|(item, _)| !is_unwanted(item));
            before - state.items.len()
        })
    }

    /// Nothing more can be pushed. What is queued will still be taken.
    pub fn close(&self) {
        self.change(|state| state.is_closed = true);
    }

    /// Closes the queue and empties it.
    pub fn abandon(&self) -> Vec<T> {
        self.close();
        self.change(|state| state.items.drain(..).map(|(item, _)| item).collect())
    }

    /// The oldest item with others of its key, until they fill `capacity(oldest)` units. It settles
    /// for fewer when no more can come, or when the oldest has waited for `patience`. Nothing means
    /// that all work is over. Every batch must be followed by [`Queue::settle`].
    pub fn take(
        &self,
        patience: Duration,
        mut capacity: impl FnMut(&T) -> usize,
    ) -> Option<Vec<T>> {
        let mut state = self.lock();
        loop {
            let mut pause = Duration::from_secs(3600);
            if let Some((oldest, arrived)) = state.items.front() {
                let (key, wanted) = (oldest.key(), capacity(oldest));
                let alike = state.items.iter().filter(|(item, _)| item.key() == key);
                let is_enough = alike.map(|(item, _)| item.units()).sum::<usize>() >= wanted;
                pause = patience.saturating_sub(arrived.elapsed());
                if is_enough || pause.is_zero() || state.is_closed || state.waiting_producers > 0 {
                    let batch = state.remove_batch(&key, wanted);
                    self.changed.notify_all();
                    return Some(batch);
                }
            } else if state.is_closed && state.lent == 0 {
                return None;
            }
            state =
                self.changed.wait_timeout(state, pause).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// Ends the loan of a batch. What is `unfinished` goes to the front, for another worker.
    pub fn settle(&self, unfinished: Vec<T>) {
        self.change(|state| {
            unfinished
                .into_iter()
                .rev()
                .for_each(|item| state.items.push_front((item, Instant::now())));
            state.lent -= 1;
        });
    }
}

impl<T: Batchable> State<T> {
    fn remove_batch(&mut self, key: &T::Key, wanted: usize) -> Vec<T> {
        let (mut batch, mut units) = (Vec::new(), 0);
        for (item, arrived) in std::mem::take(&mut self.items) {
            if units < wanted && item.key() == *key {
                units += item.units();
                batch.push(item);
            } else {
                self.items.push_back((item, arrived));
            }
        }
        self.lent += 1;
        batch
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Batchable for char {
        type Key = bool;

        fn key(&self) -> bool {
            self.is_uppercase()
        }

        fn units(&self) -> usize {
            1
        }

        fn weight(&self) -> usize {
            1
        }
    }

    fn take(queue: &Queue<char>) -> Option<String> {
        queue.take(Duration::MAX, |_| 3).map(String::from_iter)
    }

    #[test]
    fn batches_gather_like_items_and_unfinished_ones_come_back_first() {
        let queue = Queue::new(10);
        "aBcDef".chars().for_each(|item| queue.push(item).unwrap());
        queue.close();
        assert_eq!((queue.push('x'), take(&queue).unwrap()), (Err('x'), "ace".into()));
        queue.settle(vec!['c']);
        assert_eq!([take(&queue).unwrap(), take(&queue).unwrap()], ["cf", "BD"]);
        (0..2).for_each(|_| queue.settle(Vec::new()));
        assert_eq!(take(&queue), None);
    }

    #[test]
    fn a_full_queue_releases_a_partial_batch() {
        let queue = Queue::new(2);
        std::thread::scope(|scope| {
            scope.spawn(|| "aBc".chars().for_each(|item| queue.push(item).unwrap()));
            assert_eq!(take(&queue).unwrap(), "a");
        });
        assert_eq!(queue.abandon(), ['B', 'c']);
    }
}
