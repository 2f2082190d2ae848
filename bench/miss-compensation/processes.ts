import { fork } from 'node:child_process';
import { on, once } from 'node:events';

/** Starts a role of role.ts in a process of its own. */
export function startRole(role: string, settings: object) {
  const args = [role, JSON.stringify(settings)];
  const child = fork(new URL('./role.ts', import.meta.url), args, { execArgv: ['--import', 'tsx'] });
  const exited = once(child, 'exit');
  const messages = on(child, 'message', { close: ['exit'] });
  return {
    /** What the role returned. */
    async result<T>(): Promise<T> {
      const { done, value } = await messages.next();
      if (done) throw new Error(`the ${role} process ended without a result`);
      return value[0];
    },
    async [Symbol.asyncDispose](): Promise<void> {
      child.kill();
      await exited;
    },
  };
}
