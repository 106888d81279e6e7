//! The samplers that users choose among.

use crate::checkpoint::BridgeKind;
use crate::named::named_enum;

named_enum! {
    /// How a step uses the measurement.
    pub enum Method ("method") {
        /// The plain bridge, which sees the measurement only as its starting point.
        Ddb = "ddb",
        /// Each step pulls the clean estimate towards agreement with the measurement.
        Cddb = "cddb",
        /// The pull goes back through the network, so it can change what the operator cannot see.
        /// A step costs about twice as much.
        CddbDeep = "cddb-deep",
        /// Diffusion posterior sampling (Chung et al., 2023), on an unconditional model.
        Dps = "dps",
        /// Pseudoinverse-guided diffusion (Song et al., 2023), on an unconditional model.
        Pigdm = "pigdm",
        /// Denoising diffusion restoration (Kawar et al., 2022), on an unconditional model.
        Ddrm = "ddrm",
        /// The null-space model (Wang et al., 2023), on an unconditional model.
        Ddnm = "ddnm",
        /// The decomposed diffusion sampler (Chung et al., 2024), on an unconditional model.
        Dds = "dds",
        /// Least squares with total variation, by ADMM. It ignores the model.
        AdmmTv = "admm-tv",
        /// Plug-and-play ADMM (Chan et al., 2016), with a DnCNN as the model.
        PnpAdmm = "pnp-admm",
    }
}

named_enum! {
    /// How a residual `r = y - A(estimate)` becomes a correction of the picture.
    #[derive(Default)]
    pub enum Guidance ("guidance") {
        /// `A^+ r`, which removes the whole residual at step size 1.
        #[default]
        Pinv = "pinv",
        /// `A^T r`, as in the paper's Algorithm 1.
        Adjoint = "adjoint",
        /// `A^T r`, scaled as in the program that the paper's authors released.
        Released = "released",
    }
}

/// What a method knows of pictures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PriorKind {
    Bridge,
    Diffusion,
    Denoiser,
    TotalVariation,
}

impl PriorKind {
    pub fn of_model(kind: BridgeKind) -> Self {
        match kind {
            BridgeKind::I2sb { .. } | BridgeKind::Indi { .. } | BridgeKind::IrSde { .. } => {
                Self::Bridge
            }
            BridgeKind::Diffusion { .. } => Self::Diffusion,
            BridgeKind::Dncnn => Self::Denoiser,
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::Bridge => "a bridge model",
            Self::Diffusion => "an unconditional diffusion model",
            Self::Denoiser => "a DnCNN",
            Self::TotalVariation => "no model",
        }
    }
}

impl Method {
    pub(crate) fn prior(self) -> PriorKind {
        match self {
            Self::Ddb | Self::Cddb | Self::CddbDeep => PriorKind::Bridge,
            Self::Dps | Self::Pigdm | Self::Ddrm | Self::Ddnm | Self::Dds => PriorKind::Diffusion,
            Self::AdmmTv => PriorKind::TotalVariation,
            Self::PnpAdmm => PriorKind::Denoiser,
        }
    }

    /// Whether its guidance goes back through the network.
    pub(crate) fn is_deep(self) -> bool {
        matches!(self, Self::CddbDeep | Self::Dps | Self::Pigdm)
    }

    pub(crate) fn needs_linear_operator(self) -> bool {
        matches!(self, Self::Dps | Self::Ddrm | Self::Dds | Self::AdmmTv)
    }

    /// A baseline's steps in the CDDB paper. It gives none for `admm-tv`.
    pub(crate) fn own_nfe(self) -> Option<usize> {
        match self {
            Self::Ddb | Self::Cddb | Self::CddbDeep => None,
            Self::Dps => Some(1000),
            Self::Pigdm | Self::Ddnm | Self::Dds | Self::AdmmTv => Some(100),
            Self::Ddrm => Some(20),
            Self::PnpAdmm => Some(12),
        }
    }
}
