//! `cddb completions`.

use std::process::ExitCode;

use clap_complete::Shell;

use super::report::emit;

#[derive(clap::Args)]
pub struct Arguments {
    shell: Shell,
}

pub fn run(&Arguments { shell }: &Arguments, mut command: clap::Command) -> ExitCode {
    // Written to memory first, since the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "cddb", &mut script);
    emit(String::from_utf8_lossy(&script).trim_end());
    ExitCode::SUCCESS
}
