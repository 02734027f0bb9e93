//! Gives freed memory back to the system after a crowd has left. glibc would keep it, and the
//! node would look as full as at its peak.

use std::time::Duration;

use weir_actors::task::Alive;

const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// Fewer tasks than this free too little to be worth walking the heap.
const LEAST_DROP: usize = 64;

pub async fn shrink_after_crowds() {
    let (mut peak, mut is_due) = (0, false);
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let (alive, was_due) = (Alive::count(), is_due);
        is_due = alive <= peak / 2 && peak - alive >= LEAST_DROP;
        // Once more on the next turn, for the last of the crowd.
        if is_due || was_due {
            drop(tokio::task::spawn_blocking(trim).await);
        }
        peak = if is_due { alive } else { peak.max(alive) };
    }
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code, reason = "no safe crate wraps this call; docs/performance.md has the gain")]
fn trim() {
    // SAFETY: this is glibc's signature. The function takes no pointer, and locks each arena as it goes.
    unsafe extern "C" {
        safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
    }
    malloc_trim(0);
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn trim() {}
