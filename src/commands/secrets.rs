//! Takes up secrets that are rotated through their files.

use std::{sync::Arc, time::Duration};

use tokio::task::spawn_blocking;
use weir_config::{Settings, Sources};
use weir_core::{
    agreement::shared_settings,
    context::{Keys, keyring},
};
use weir_protocol::auth::{Action, Keyring};

use crate::admin::{Admin, Tokens};

const CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// A change that would open what was protected needs a restart. An encoder that runs alone has no `admin`.
pub async fn follow(sources: Sources, current: Keys, admin: Option<Arc<Admin>>) {
    let sources = Arc::new(sources);
    let mut reported = None;
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let sources = sources.clone();
        let Ok(loaded) = spawn_blocking(move || sources.load()).await else { return };
        let outcome = loaded.map_err(|errors| errors.to_string()).and_then(|loaded| {
            let keys = Keyring { elsewhere: current.load().elsewhere, ..keyring(&loaded.settings) };
            let tokens = Tokens::of(&loaded.settings);
            let opens = |action| keys.is_open(action) && !current.load().is_open(action);
            let opens_admin =
                tokens.are_unset() && admin.as_ref().is_some_and(|admin| !admin.tokens.load().are_unset());
            if opens(Action::Publish) || opens(Action::Play) || opens_admin {
                return Err("a secret was removed; restart the node if that is meant".into());
            }
            current.rcu(|held| Keyring {
                public: held.public.clone(),
                elsewhere: held.elsewhere,
                verified: held.verified.clone(),
                ..keys.clone()
            });
            if let Some(admin) = &admin {
                admin.tokens.store(Arc::new(tokens));
                let Settings { secret, secret_previous, push_secret, push_secret_previous, .. } =
                    loaded.settings.clone();
                let Settings { pull_secret, pull_secret_previous, jwt_secret, jwt_secret_previous, .. } =
                    loaded.settings;
                // The other settings change only with a restart.
                admin.node.cluster.announce_settings(shared_settings(&Settings {
                    secret,
                    secret_previous,
                    push_secret,
                    push_secret_previous,
                    pull_secret,
                    pull_secret_previous,
                    jwt_secret,
                    jwt_secret_previous,
                    ..admin.node.settings.clone()
                }));
            }
            Ok(())
        });
        let error = outcome.err();
        if error.is_some() && error != reported {
            tracing::warn!(error, "keeping the old secrets");
        }
        reported = error;
    }
}
