//! The relay actor: it keeps one link to another node open for one stream, and tries again when it breaks.

use std::{rc::Rc, sync::Arc, time::Duration};

use actix::prelude::*;
use tokio::{sync::oneshot, time::timeout};
use weir_protocol::{
    Backoff,
    ownership::{Ending, Route},
};

use super::link::{Link, LinkError, LinkEvent};
use crate::{
    feed::Feed,
    random,
    task::{self, Alive},
};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const SLOWEST_RETRY: Duration = Duration::from_millis(500);
/// How long an ended stream's last items may take to arrive.
const FINISH_TIMEOUT: Duration = Duration::from_secs(10);

/// Dropping it closes the link.
pub(crate) struct RelayHandle {
    pub number: u64,
    actor: Addr<RelayActor>,
    stopped: oneshot::Receiver<()>,
}

impl RelayHandle {
    pub fn start(link: Link, number: u64) -> Self {
        let (running, stopped) = oneshot::channel();
        let is_last_try = matches!(link.route, Route::Handover { .. });
        let worker = link.node.workers.next().clone();
        let actor = RelayActor::start_in_arbiter(&worker, move |_| RelayActor {
            link: Rc::new(link),
            is_last_try,
            backoff: Backoff::new(FIRST_RETRY, SLOWEST_RETRY),
            _running: running,
            _alive: Alive::new(),
        });
        Self { number, actor, stopped }
    }

    /// Ends `feed` once the link has delivered what the other end still has.
    pub fn finish(mut self, feed: Arc<Feed>) {
        self.actor.do_send(Command::Finish);
        task::spawn(async move {
            let _ = timeout(FINISH_TIMEOUT, &mut self.stopped).await;
            feed.end(Ending::Over);
            drop(self);
        });
    }
}

impl Drop for RelayHandle {
    fn drop(&mut self) {
        self.actor.do_send(Command::Stop);
    }
}

#[derive(Message)]
#[rtype(result = "()")]
enum Command {
    Finish,
    Stop,
}

struct RelayActor {
    link: Rc<Link>,
    is_last_try: bool,
    backoff: Backoff,
    _running: oneshot::Sender<()>,
    _alive: Alive,
}

impl RelayActor {
    fn attempt(&mut self, ctx: &mut Context<Self>) {
        let link = self.link.clone();
        let attempt = async move {
            let mut was_up = false;
            (link.run(&mut was_up).await, was_up)
        };
        ctx.spawn(attempt.into_actor(self).map(|(result, was_up), actor, ctx| actor.attempted(result, was_up, ctx)));
    }

    fn attempted(&mut self, result: Result<(), LinkError>, was_up: bool, ctx: &mut Context<Self>) {
        let Err(error) = result else {
            self.link.report(LinkEvent::Ended);
            return ctx.stop();
        };
        self.link.report(LinkEvent::Down);
        if self.is_last_try {
            return ctx.stop();
        }
        if !error.is_routine() {
            self.link.node.metrics.relay_failures.inc();
            crate::throttled!(warn, stream = ?self.link.id, %error, "a relay link failed");
        }
        if was_up {
            self.backoff.reset();
        }
        ctx.run_later(random::jitter(self.backoff.pause()), |actor, ctx| {
            if actor.is_last_try { ctx.stop() } else { actor.attempt(ctx) }
        });
    }
}

impl Actor for RelayActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.attempt(ctx);
    }
}

impl Handler<Command> for RelayActor {
    type Result = ();

    fn handle(&mut self, command: Command, ctx: &mut Context<Self>) {
        match command {
            Command::Finish => self.is_last_try = true,
            Command::Stop => ctx.stop(),
        }
    }
}
