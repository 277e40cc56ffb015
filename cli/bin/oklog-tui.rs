fn main() -> std::process::ExitCode {
    oklog::run_tui()
}
