fn main() -> std::process::ExitCode {
    memquorum::cli::main()
}
