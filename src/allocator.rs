//! mimalloc as Rust's allocator.
//!
//! The mimalloc crate always asks for an aligned block. mimalloc then pads most sizes into another
//! class, on its slow path: a third of a live call's allocations, and 3% of its time.
#![expect(unsafe_code, reason = "an allocator cannot be written without it")]

use std::alloc::{GlobalAlloc, Layout};

use libmimalloc_sys as mi;

pub struct Mimalloc;

/// Whether any block of this size has the alignment, as C's `malloc` promises.
fn comes_aligned(size: usize, align: usize) -> bool {
    align <= 2 * size_of::<usize>() && align <= size
}

// SAFETY: each method returns null or a block of the size and alignment that were asked for.
// mimalloc frees and resizes a block from any of its functions, on any thread.
unsafe impl GlobalAlloc for Mimalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        match comes_aligned(size, align) {
            true => unsafe { mi::mi_malloc(size).cast() },
            false => unsafe { mi::mi_malloc_aligned(size, align).cast() },
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()).cast() }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe { mi::mi_realloc_aligned(block.cast(), size, layout.align()).cast() }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        unsafe { mi::mi_free(block.cast()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_have_their_alignment() {
        let layouts = (1..=2048).flat_map(|size| (0..8).map(move |shift| (size, 1 << shift)));
        for layout in layouts.map(|(size, align)| Layout::from_size_align(size, align).unwrap()) {
            // Neighbours, since the first of a page is aligned to more.
            for block in [(); 3].map(|()| unsafe { Mimalloc.alloc(layout) }) {
                assert!(!block.is_null() && block.addr() % layout.align() == 0, "{layout:?}");
                unsafe { Mimalloc.dealloc(block, layout) };
            }
        }
    }
}
