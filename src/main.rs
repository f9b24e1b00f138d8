/// glibc's allocator took a sixth of the time of a call or a reply.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    esubd::run()
}
