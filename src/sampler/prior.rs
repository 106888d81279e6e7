//! What turns a state into a clean estimate.

use super::network_pass::NetworkPass;
use crate::plan::{Buffer, Concat, Plan};
use crate::unet::{DnCnn, Network};

pub enum Prior {
    UNet(Box<Network>),
    Denoiser(DnCnn),
    /// The estimate is the state itself.
    None,
}

impl Prior {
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
