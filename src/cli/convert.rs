//! `cddb convert`.

use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::json;

use super::report::{emit, say};

use crate::{Error, Model, Result};

#[derive(clap::Args)]
pub struct Arguments {
    /// An I2SB folder, or its .pt file
    checkpoint: PathBuf,
    /// The .safetensors file to write
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Print the model's description as JSON on standard output
    #[arg(long)]
    json: bool,
}

pub fn run(Arguments { checkpoint, output, json }: &Arguments) -> Result<ExitCode> {
    // This also keeps a slip of the keyboard from replacing the checkpoint itself.
    if !output.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("safetensors")) {
        return Err(Error::options("this is not a model's name", "end it with .safetensors")
            .in_file(output));
    }
    let model = Model::load(checkpoint)?;
    model.save(output)?;

    let (name, settings, parameters) =
        (output.to_string_lossy(), &model.checkpoint.settings, model.parameter_count());
    say(format_args!("wrote {name}: {}, {parameters} parameters", settings.task));
    if *json {
        emit(
            json!({"output": name, "parameters": parameters, "network": model.architecture, "settings": settings}),
        );
    }
    Ok(ExitCode::SUCCESS)
}
