fn main() -> std::process::ExitCode {
    redirector_user::run()
}
