fn main() -> std::process::ExitCode {
    esubd::run()
}
