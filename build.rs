//! Compiles each `kernels/*.cu` into a fat binary: a cubin for every architecture that nvcc knows,
//! and PTX for the rest. Without nvcc the binaries are empty and only the CPU backend works.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const ARCHITECTURES: [&str; 6] = ["80", "86", "89", "90", "100", "120"];

fn main() {
    println!("cargo::rerun-if-changed=kernels");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let nvcc = find_nvcc();
    let architectures = nvcc.as_deref().map(architectures).unwrap_or_default();
    println!("cargo::rustc-env=CDDB_BUILT_ARCHS={}", architectures.join(","));
    if nvcc.is_none() {
        println!("cargo::rerun-if-env-changed=PATH");
        println!("cargo::warning=building without CUDA: no nvcc (set NVCC or CUDA_HOME to add it)");
    }

    for entry in fs::read_dir("kernels").expect("the package has a kernels folder") {
        let source = entry.expect("the kernels folder is readable").path();
        if source.extension().is_some_and(|extension| extension == "cu") {
            let fatbin = out.join(source.file_name().unwrap_or_default()).with_extension("fatbin");
            match &nvcc {
                Some(nvcc) => compile(nvcc, &source, &architectures, &fatbin),
                None => fs::write(fatbin, []).expect("OUT_DIR is writable"),
            }
        }
    }
}

fn setting(name: &str) -> Option<String> {
    println!("cargo::rerun-if-env-changed={name}");
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn output_of(program: impl AsRef<Path>, arguments: &[&str]) -> Option<String> {
    let output = Command::new(program.as_ref()).args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

fn find_nvcc() -> Option<PathBuf> {
    let works = |nvcc: &PathBuf| output_of(nvcc, &["--version"]).is_some();
    match setting("NVCC").as_deref() {
        Some("none") => return None,
        Some(named) => {
            let nvcc = PathBuf::from(named);
            assert!(works(&nvcc), "NVCC={named} does not run; correct it, or set NVCC=none");
            return Some(nvcc);
        }
        None => {}
    }
    let in_toolkit = |home: &str| Path::new(home).join("bin/nvcc");
    let from_pip = || {
        let script = "import nvidia; print(*nvidia.__path__, sep='\\n')";
        let folders = output_of("python3", &["-c", script])?;
        folders.lines().map(|folder| in_toolkit(&format!("{folder}/cu13"))).find(works)
    };
    let homes = ["CUDA_HOME", "CUDA_PATH"].into_iter().filter_map(setting);
    (homes.map(|home| in_toolkit(&home)))
        .chain([PathBuf::from("nvcc")])
        .chain(["/usr/local/cuda", "/opt/cuda"].map(in_toolkit))
        .find(works)
        .or_else(from_pip)
}

fn architectures(nvcc: &Path) -> Vec<String> {
    let listed = output_of(nvcc, &["--list-gpu-code"]).unwrap_or_default();
    let known = |number: &str| {
        number.parse().is_ok_and(|number: u32| number >= 80)
            && listed.split_whitespace().any(|code| code == format!("sm_{number}"))
    };
    let Some(wanted) = setting("CDDB_CUDA_ARCHS") else {
        assert!(known("80"), "{} is too old; use toolkit 12 or set NVCC=none", nvcc.display());
        return ARCHITECTURES.into_iter().filter(|number| known(number)).map(Into::into).collect();
    };
    let numbers = wanted.split(',').map(|name| name.trim().trim_start_matches("sm_").to_owned());
    let check = |number: &String| {
        assert!(known(number), "CDDB_CUDA_ARCHS: {number} is under 80, or unknown to this nvcc");
    };
    numbers.inspect(check).collect()
}

/// Every cubin comes from the one PTX, so what the simulator proves is what each card runs.
/// The cubins stay beside the fat binary for inspection.
fn compile(nvcc: &Path, source: &Path, architectures: &[String], fatbin: &Path) {
    let mut command = Command::new(nvcc);
    command.args(["-std=c++17", "-O3", "-fatbin", "--no-compress", "--threads", "0", "--keep"]);
    command.arg("-gencode=arch=compute_80,code=compute_80");
    command.args(architectures.iter().map(|n| format!("-gencode=arch=compute_80,code=sm_{n}")));
    command.arg("--keep-dir").arg(fatbin.parent().expect("the file is in OUT_DIR"));
    let output = command.arg(source).arg("-o").arg(fatbin).output().expect("nvcc ran before");
    let messages = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "nvcc failed on {}:\n{messages}", source.display());
    messages.lines().for_each(|line| println!("cargo::warning={line}"));
}
