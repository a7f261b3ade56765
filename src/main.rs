/// A worker allocates for hundreds of pipelined updates at once, and frees it all together. With
/// glibc's allocator, an `incr` takes about 15% more CPU.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    memquorum::cli::main()
}
