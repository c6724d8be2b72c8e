fn main() -> std::process::ExitCode {
    ruinwatch::main()
}
