//! What lowering needs to know about a card.

#[derive(Clone, Debug)]
pub struct Card {
    pub name: String,
    pub multiprocessors: usize,
    /// Of one multiprocessor.
    pub shared_bytes: usize,
}
