//! The ADM U-Net: its shape, its weights as layers, and its passes as operations of a plan.

mod architecture;
mod backward;
mod dncnn;
pub mod formula;
mod forward;
mod inference;
mod layers;
mod time;

pub use architecture::Architecture;
pub use dncnn::DnCnn;
pub use forward::Tape;
pub use layers::Network;
