//! Choosing where to run.

use std::fmt;
use std::str::FromStr;

use crate::backend::Backend;
use crate::backend::cpu::Cpu;
use crate::backend::cuda::Cuda;
use crate::error::{Error, Result};

/// Where an engine runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Device {
    /// The first card if it works, and otherwise the CPU.
    Auto,
    /// The CPU, in f32.
    Cpu,
    /// The NVIDIA card with this number, in f16 with f32 sums.
    Cuda(usize),
}

impl Device {
    /// The backend, and its description with the reason if `Auto` passed over CUDA.
    pub(crate) fn open(self, threads: Option<usize>) -> Result<(Box<dyn Backend>, String)> {
        let backend: Box<dyn Backend> = match self {
            Self::Cpu => Box::new(Cpu::new(threads)?),
            Self::Cuda(ordinal) => Box::new(Cuda::open(ordinal)?),
            Self::Auto => {
                return Self::Cuda(0).open(threads).or_else(|error| {
                    let (cpu, description) = Self::Cpu.open(threads)?;
                    Ok((cpu, format!("{description}, because {}", error.cause())))
                });
            }
        };
        let description = backend.description();
        Ok((backend, description))
    }
}

impl FromStr for Device {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "auto" => Ok(Self::Auto),
            "cpu" => Ok(Self::Cpu),
            "cuda" => Ok(Self::Cuda(0)),
            _ => {
                (name.strip_prefix("cuda:").and_then(|number| number.parse().ok()).map(Self::Cuda))
                    .ok_or_else(|| {
                        Error::options(
                            format!("there is no device `{name}`"),
                            "choose auto, cpu, cuda or cuda:N",
                        )
                    })
            }
        }
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Cpu => f.write_str("cpu"),
            Self::Cuda(ordinal) => write!(f, "cuda:{ordinal}"),
        }
    }
}
