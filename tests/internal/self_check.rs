//! The check that an engine makes of its card.

use super::known::cuda;
use crate::backend::cpu::Cpu;
use crate::backend::cuda::Cuda;
use crate::backend::{Backend, Program};
use crate::engine::self_check::{step, vet};
use crate::operator::Frame;
use crate::plan::{Op, Plan};
use crate::{ErrorKind, Options, Precision, Result};

/// A card whose 3x3 convolutions add this much too much.
struct Faulty(Cuda, f32);

impl Backend for Faulty {
    fn load(&self, plan: &Plan) -> Result<Box<dyn Program>> {
        let mut plan = plan.clone();
        for op in plan.ops_mut() {
            if let Op::Conv(conv) = op
                && conv.filter.taps() == 9
            {
                conv.bias = conv.bias.iter().map(|bias| bias + self.1).collect();
            }
        }
        self.0.load(&plan)
    }

    fn description(&self) -> String {
        self.0.description()
    }

    fn free_bytes(&self) -> Option<usize> {
        self.0.free_bytes()
    }

    fn working_bytes(&self, plan: &Plan) -> usize {
        self.0.working_bytes(plan)
    }

    fn ample_pixels(&self) -> usize {
        self.0.ample_pixels()
    }

    #[cfg(feature = "serve")]
    fn independent(self: std::sync::Arc<Self>) -> Result<std::sync::Arc<dyn Backend>> {
        Ok(self)
    }

    fn is_asynchronous(&self) -> bool {
        self.0.is_asynchronous()
    }
}

#[test]
fn a_card_that_computes_wrongly_is_refused() {
    let host = Cpu::new(None).unwrap();
    let plan = step(&host, 32, &[2], Options::default(), Frame::sized(4, 4)).unwrap();
    let verdict = |fault| vet(&plan, &host, &Faulty(cuda(Precision::Accurate), fault));
    verdict(0.0).unwrap();
    for error in [0.05, f32::NAN].map(|fault| verdict(fault).unwrap_err()) {
        assert!(
            error.kind() == ErrorKind::Device && error.to_string().contains("computes wrongly"),
            "{error}"
        );
    }
}
