//! The `cddb` command.

fn main() -> std::process::ExitCode {
    cddb::command_line()
}
