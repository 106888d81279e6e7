//! The samplers that users choose among.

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
