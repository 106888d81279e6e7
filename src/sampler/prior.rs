//! What turns a state into a clean estimate.

use std::sync::Arc;

use super::network_pass::NetworkPass;
use crate::plan::{Buffer, Concat, Plan};
use crate::unet::{DnCnn, Network};

#[derive(Clone)]
pub enum Prior {
    UNet(Arc<Network>),
    Denoiser(Arc<DnCnn>),
    /// The estimate is the state itself.
    None,
}

impl Prior {
    /// The channels of its first layer, whose square is a rough measure of its work for each pixel.
    #[cfg(feature = "serve")]
    pub fn width(&self) -> usize {
        match self {
            Self::UNet(network) => network.width(),
            Self::Denoiser(network) => network.width(),
            Self::None => 1,
        }
    }
    /// Appends the estimate of `input.first`. A U-Net also gives the means to pull back through it.
    pub(super) fn estimate(
        &self,
        plan: &mut Plan,
        input: Concat,
        clamp: bool,
    ) -> (Buffer, Option<NetworkPass<'_>>) {
        match self {
            Self::UNet(network) => {
                let pass = NetworkPass::new(plan, network, input, clamp);
                (pass.estimate, Some(pass))
            }
            Self::Denoiser(network) => (network.denoise(plan, input.first), None),
            Self::None => (plan.sum(&[(1.0, input.first)]), None),
        }
    }
}
