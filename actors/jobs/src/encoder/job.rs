//! One order, from opening its source to ending what it made.

use weir_protocol::control::{Failure, Product};

use super::{context::JobContext, outlet::Outlet, pipeline, realtime, source::Source};

pub(super) async fn run(context: JobContext) -> Result<(), Failure> {
    let Some(mut source) = Source::open(&context).await? else { return Ok(()) };
    let (outlet, publishing) = Outlet::start(&context);
    let work = async move {
        let product = context.job.product;
        let outcome = match product {
            Product::Realtime => realtime::run(&context, &mut source, &outlet).await,
            _ => pipeline::run(&context, &mut source, &outlet).await,
        };
        let is_last = context.stopping.borrow().map_or(outcome.is_ok(), |(_, order)| order.is_last);
        // A channel's next publish carries its ladder on.
        if product == Product::Realtime || product == Product::Ladder && is_last {
            outlet.end_stream();
        }
        outcome
    };
    tokio::join!(work, publishing).0
}
