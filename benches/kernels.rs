//! `cargo bench --features criterion [FILTER]`.

fn main() -> cddb::Result<()> {
    let mut criterion = criterion::Criterion::default().configure_from_args();
    cddb::register_kernel_benchmarks(&mut criterion)?;
    criterion.final_summary();
    Ok(())
}
