//! The arguments that several commands share.

use std::path::PathBuf;
use std::str::FromStr;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::report::say;
use crate::error::{Error, Result, printable};
use crate::{Device, Guidance, Method, Model, Options, Task};

/// Parses one of `names`, and lists them in the help.
pub fn one_of<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err = Error> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(names).try_map(|name| name.parse::<T>())
}

#[derive(Args)]
pub struct Files {
    /// Picture files, or folders of them
    #[arg(required = true, value_name = "INPUT")]
    pub inputs: Vec<PathBuf>,
    /// A picture's name for one input file; otherwise a folder that mirrors the inputs, as PNG
    #[arg(short, long, value_name = "OUT")]
    pub output: PathBuf,
    /// Print a line of JSON for each picture on standard output
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Sampling {
    /// An I2SB folder, a .pt or a .safetensors [default: the starter model for the task]
    #[arg(long)]
    model: Option<PathBuf>,
    /// The degradation to undo [default: the model's, else sr4x-bicubic]
    #[arg(long, value_parser = one_of::<Task>(Task::NAMES))]
    task: Option<Task>,
    /// The sampler [default: what suits the task]
    #[arg(long, value_parser = one_of::<Method>(Method::NAMES))]
    method: Option<Method>,
    /// How the residual corrects the picture
    #[arg(long, default_value_t, value_parser = one_of::<Guidance>(Guidance::NAMES))]
    guidance: Guidance,
    /// The number of steps [default: the model's own, else 20]
    #[arg(long)]
    nfe: Option<usize>,
    /// The strength of the guidance
    #[arg(long, default_value_t = 1.0)]
    step_size: f32,
    /// The seed of the noise
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Leave out the bridge's noise
    #[arg(long)]
    ot_ode: bool,
    /// Do not clamp the clean estimates
    #[arg(long)]
    no_clip_denoise: bool,
    /// auto, cpu, cuda or cuda:N
    #[arg(long, default_value_t = Device::Auto)]
    device: Device,
    /// Pictures that go through the network together [default: from free memory]
    #[arg(long)]
    batch_size: Option<usize>,
    /// Threads of the CPU backend [default: all cores]
    #[arg(long)]
    threads: Option<usize>,
}

impl Sampling {
    /// Opens the model, and warns if it was trained for another task.
    pub fn model(&self) -> Result<Model> {
        let model = match &self.model {
            Some(path) => Model::load(path)?,
            None => Model::starter(self.task.unwrap_or(Task::Sr4xBicubic))?,
        };
        if let Some(task) = self.task.filter(|&task| model.task() != Some(task)) {
            let trained = printable(&model.checkpoint.settings.task);
            say(format_args!(
                "warning: the model was trained for {trained}, not {task}; expect worse results"
            ));
        }
        Ok(model)
    }

    pub fn options(&self) -> Options {
        Options {
            task: self.task,
            method: self.method,
            guidance: self.guidance,
            nfe: self.nfe,
            step_size: self.step_size,
            seed: self.seed,
            ot_ode: self.ot_ode,
            clip_denoise: !self.no_clip_denoise,
            device: self.device,
            batch_size: self.batch_size,
            threads: self.threads,
        }
    }
}
