import { createHash } from 'node:crypto';
import { createCache } from 'covey-cache';
import { hostFleet } from 'covey-cache/node';
import { postgresChanges } from 'covey-cache/postgres';
import { fastify } from 'fastify';
import pg from 'pg';

interface User {
  id: string;
  name: string;
}

type Route = { Params: { id: string }; Body: { name: string } };

const params = { type: 'object', properties: { id: { type: 'string', pattern: '^\\w{1,64}$' } } };
const body = { type: 'object', required: ['name'], properties: { name: { type: 'string', pattern: '^[^\\0]*$' } } };

/** One process of the service. Nothing here tells the cache what has changed: the database does. */
export async function serve(connection: string, port: number, stopped: Promise<void>): Promise<void> {
  const pool = new pg.Pool({ connectionString: connection }).on('error', console.error);
  // Two runs of the example on different databases must not join one fleet.
  const fleet = `example-${createHash('sha256').update(connection).digest('hex').slice(0, 8)}`;
  const users = createCache<User>({
    ...(await hostFleet(fleet)),
    load: async (id) => (await pool.query<User>('SELECT id, name FROM example_users WHERE id = $1', [id])).rows[0],
    changes: postgresChanges({ connection, tables: { example_users: (row) => ({ keys: [`${row.id}`] }) } }),
  });

  const app = fastify();
  app.get<Route>('/users/:id', { schema: { params } }, async ({ params: { id } }, reply) => {
    const cached = users.getCached(id) !== undefined;
    const user = await users.get(id);
    return user ? { user, cached, worker: process.pid } : reply.code(404).send({ error: 'There is no such user.' });
  });
  app.put<Route>('/users/:id', { schema: { params, body } }, async (request, reply) => {
    const upsert = 'INSERT INTO example_users VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET name = $2';
    await pool.query(upsert, [request.params.id, request.body.name]);
    // The change would show within milliseconds anyway. With this, it shows everywhere before the caller is answered.
    await users.sync();
    return reply.code(204).send();
  });

  await app.listen({ host: '127.0.0.1', port });
  await stopped;
  await app.close();
  await users.close();
  await pool.end();
}
