mod allocator;

/// glibc's allocator took a sixth of the time of a call or a reply.
#[global_allocator]
static ALLOCATOR: allocator::Mimalloc = allocator::Mimalloc;

fn main() -> std::process::ExitCode {
    esubd::run()
}
